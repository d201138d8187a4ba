//! Brings a changed Secret to the pods that mount it.

use std::time::SystemTime;

use k8s_openapi::api::{apps::v1::Deployment, core::v1::Pod};
use kube::{
    ResourceExt,
    api::{Patch, PatchParams},
};
use qpc_rpc::Service;
use qpc_runtime::Fatal;
use serde_json::{Value, json};

use super::{COMPONENT, INSTANCE, Release, api::ask};

impl Release {
    /// A kubelet looks at a pod's Secrets about once a minute, and whenever the pod changes.
    pub(crate) async fn refresh_pods(&self, service: Service) -> Result<(), Fatal> {
        let labels = format!("{INSTANCE}={},{COMPONENT}={service}", self.name);
        let (pods, patch) = (self.api::<Pod>(), Patch::Merge(annotation()));
        for name in self.select::<Pod>(&labels).await?.iter().map(Pod::name_any) {
            let doing = format!("annotate the pod {name}");
            ask(&doing, pods.patch(&name, &PatchParams::default(), &patch)).await?;
        }
        Ok(())
    }

    /// As `kubectl rollout restart` does.
    pub(crate) async fn roll_out(&self, service: Service) -> Result<(), Fatal> {
        let name = format!("{}-{service}", self.name);
        let patch = Patch::Merge(json!({"spec": {"template": annotation()}}));
        let (deployments, doing) =
            (self.api::<Deployment>(), format!("restart the Deployment {name}"));
        ask(&doing, deployments.patch(&name, &PatchParams::default(), &patch)).await.map(drop)
    }
}

fn annotation() -> Value {
    let now = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    json!({"metadata": {"annotations": {"quicprochat/keys-changed-at": now}}})
}
