//! Makes a pod's volumes, as folders of the machine.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{api::NAMESPACE, kubelet::Kubelet};
use crate::manifests::{entries, items, text};

type Files = Vec<(String, Vec<u8>)>;

impl Kubelet {
    /// The folder of each volume, by its name. `None` while a Secret or a claim is not there yet.
    /// Unlike a real kubelet's, the files do not follow later changes.
    pub(super) async fn volumes(&self, pod: &Value) -> Option<BTreeMap<String, PathBuf>> {
        let own = self.machine.folder.join(text(&pod["metadata"]["uid"]));
        let mut wanted = Vec::new();
        for volume in items(&pod["spec"]["volumes"]) {
            let name = text(&volume["name"]);
            let (kind, source) = entries(volume).find(|&(key, _)| key != "name").unwrap();
            let (folder, files) = match kind {
                "emptyDir" => (own.join(name), None),
                "persistentVolumeClaim" => (self.claim(text(&source["claimName"])).await?, None),
                "projected" => {
                    let mut files = Files::new();
                    for part in items(&source["sources"]) {
                        let (kind, source) = entries(part).next().unwrap();
                        files.extend(self.files(pod, kind, source).await?);
                    }
                    (own.join(name), Some(files))
                }
                kind => (own.join(name), Some(self.files(pod, kind, source).await?)),
            };
            wanted.push((name, folder, files, source["defaultMode"].as_u64()));
        }

        let mut made = Vec::new();
        for (_, folder, files, mode) in wanted.iter().filter(|(_, folder, ..)| !folder.exists()) {
            fs::create_dir_all(folder).unwrap();
            set_mode(folder, if files.is_some() { 0o755 } else { 0o2775 });
            for (name, content) in files.iter().flatten() {
                fs::write(folder.join(name), content).unwrap();
                set_mode(&folder.join(name), mode.unwrap().try_into().unwrap());
            }
            made.push(folder.clone());
        }
        let group = pod["spec"]["securityContext"]["fsGroup"].as_u64().unwrap_or(0);
        self.machine.give_to_group(group, &made).await;
        Some(wanted.into_iter().map(|(name, folder, ..)| (name.into(), folder)).collect())
    }

    async fn files(&self, pod: &Value, kind: &str, source: &Value) -> Option<Files> {
        let collection = match kind {
            "secret" => "secrets",
            "configMap" => "configmaps",
            "serviceAccountToken" => return Some(vec![("token".into(), self.token(pod).await?)]),
            "downwardAPI" if source["items"][0]["path"] == "namespace" => {
                return Some(vec![("namespace".into(), NAMESPACE.into())]);
            }
            kind => panic!("the stand-in for the kubelet has no volumes of the kind {kind}"),
        };
        let name = text(source.get("secretName").unwrap_or(&source["name"]));
        let Some(object) = self.api.get(&format!("{collection}/{name}")).await else {
            return (source["optional"] == true).then(Files::new);
        };
        let content = |key: &str| {
            let content = object["data"][key].as_str();
            let content = content.unwrap_or_else(|| panic!("{name} has no {key}"));
            if kind == "secret" { BASE64_STANDARD.decode(content).unwrap() } else { content.into() }
        };
        Some(match items(&source["items"]) {
            [] => entries(&object["data"]).map(|(key, _)| (key.into(), content(key))).collect(),
            some => some
                .iter()
                .map(|it| (text(&it["path"]).into(), content(text(&it["key"]))))
                .collect(),
        })
    }

    async fn token(&self, pod: &Value) -> Option<Vec<u8>> {
        let path = format!("serviceaccounts/{}/token", text(&pod["spec"]["serviceAccountName"]));
        let bound = json!({"apiVersion": "v1", "kind": "Pod", "name": pod["metadata"]["name"]});
        let answer =
            self.api.call("POST", &path, &json!({"spec": {"boundObjectRef": bound}})).await?;
        Some(text(&answer["status"]["token"]).into())
    }

    /// Provisions a volume for the claim, which the controller manager then binds. A claim that is
    /// made anew gets an empty one.
    async fn claim(&self, name: &str) -> Option<PathBuf> {
        let claim = self.api.get(&format!("persistentvolumeclaims/{name}")).await?;
        let uid = text(&claim["metadata"]["uid"]);
        let folder = self.machine.folder.join(uid);
        let volume = json!({"metadata": {"name": format!("volume-{uid}")}, "spec": {
            "accessModes": claim["spec"]["accessModes"],
            "capacity": claim["spec"]["resources"]["requests"],
            "claimRef": {"namespace": NAMESPACE, "name": name, "uid": uid},
            "hostPath": {"path": folder},
        }});
        self.api.call("POST", "/api/v1/persistentvolumes", &volume).await;
        (claim["status"]["phase"] == "Bound").then_some(folder)
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}
