//! Puts an archive's keys into the Secrets that a Helm release has generated.

use std::collections::BTreeMap;

use qpc_runtime::{Fatal, config::Secret};

use crate::{
    args::Target,
    backup::{
        files::{Files, SET_ASIDE},
        now,
        settings::DB_KEY,
    },
    init::Store,
    kubernetes::Release,
    part::{CERTIFICATE, KEY, Part},
};

type Data = BTreeMap<String, Vec<u8>>;

pub(super) struct Secrets {
    release: Release,
    changes: Vec<(Part, Data)>,
}

impl Secrets {
    /// It changes nothing. The release is in the namespace of the pod, or of the kubeconfig's context.
    pub(super) async fn plan(
        name: &str,
        files: &Files,
        keep_certificate: bool,
    ) -> Result<Self, Fatal> {
        let target = Target {
            data_dir: None,
            config: None,
            release: Some(name.into()),
            namespace: None,
            kube_context: None,
        };
        let release = Release::find(&target)
            .await?
            .ok_or_else(|| Fatal::Config("give --secrets-of a release".into()))?;
        if !release.wants(Part::DbKey)
            && !Secret::from_text(&release.value(Part::DbKey).await?.to_text())
                .covers(&files.keys()?.db_key)
        {
            return Err(Fatal::Config(format!(
                "{} is your own, and holds another database key than the archive; put files/settings/db_key from the archive there",
                release.place(Part::DbKey)
            )));
        }
        let parts = [Part::DbKey, Part::SignUp, Part::TlsAuthority, Part::Tls];
        let mut changes = Vec::new();
        for part in parts
            .into_iter()
            .take(if keep_certificate { 2 } else { 4 })
            .filter(|&part| release.wants(part))
        {
            let change = change(carried(files, part), &release.whole_secret(part).await?, now());
            changes.extend((!change.is_empty()).then_some((part, change)));
        }
        Ok(Self { release, changes })
    }

    pub(super) fn replaced(&self) -> Vec<String> {
        self.changes.iter().map(|&(part, _)| self.release.place(part)).collect()
    }

    pub(super) async fn apply(&self) -> Result<(), Fatal> {
        for (part, data) in &self.changes {
            self.release.put_in_secret(*part, data).await?;
        }
        Ok(())
    }
}

/// The part's folder, under what the server really used.
fn carried(files: &Files, part: Part) -> Data {
    let folder = format!("secrets/{}/", part.folder());
    let settings: &[_] = match part {
        Part::DbKey => &[("key", DB_KEY)],
        Part::SignUp => &[("token", "auth.token")],
        Part::Tls => &[(CERTIFICATE, "tls.cert"), (KEY, "tls.key")],
        _ => &[],
    };
    let used = settings.iter().filter_map(|&(name, key)| Some((name, files.setting(key)?)));
    let all = files.below(&folder).filter(|(name, _)| !name.contains('/')).chain(used);
    all.map(|(name, data)| (name.into(), data.into())).collect()
}

/// What differs, and under another key what that replaces.
fn change(mut wanted: Data, there: &Data, now: i64) -> Data {
    wanted.retain(|name, data| there.get(name) != Some(data));
    let set_aside = wanted
        .keys()
        .filter_map(|name| Some((format!("{name}{SET_ASIDE}{now}"), there.get(name)?.clone())));
    let set_aside: Data = set_aside.collect();
    wanted.into_iter().chain(set_aside).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data(entries: &[(&str, &str)]) -> Data {
        entries.iter().map(|&(name, text)| (name.into(), text.into())).collect()
    }

    #[test]
    fn a_secret_gets_the_key_in_use_and_its_other_files_and_loses_nothing() {
        let mut files = Files::default();
        for (name, text) in [
            ("secrets/db-key/key", "stale"),
            ("secrets/db-key/more", "more"),
            ("secrets/tls/tls.key", "other"),
            ("settings/db_key", "used"),
        ] {
            files.add(name, text.into()).unwrap();
        }
        let changed = change(carried(&files, Part::DbKey), &data(&[("key", "new")]), 7);
        assert_eq!(
            changed,
            data(&[("key", "used"), ("key.before-restore-7", "new"), ("more", "more")])
        );
        assert_eq!(change(carried(&files, Part::DbKey), &changed, 8), Data::new());
    }
}
