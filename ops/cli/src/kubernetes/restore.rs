//! What a restore does to a release's Secrets.

use std::collections::BTreeMap;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::api::PostParams;
use qpc_runtime::Fatal;

use super::{Release, api::ask};
use crate::{init::Store, part::Part};

impl Release {
    /// Every key of a generated Secret.
    pub(crate) async fn whole_secret(
        &self,
        part: Part,
    ) -> Result<BTreeMap<String, Vec<u8>>, Fatal> {
        let data = self.secret_object(part).await?.data.unwrap_or_default();
        Ok(data.into_iter().map(|(key, value)| (key, value.0)).collect())
    }

    /// In one write. Its other keys stay.
    pub(crate) async fn put_in_secret(
        &self,
        part: Part,
        data: &BTreeMap<String, Vec<u8>>,
    ) -> Result<(), Fatal> {
        let mut secret = self.secret_object(part).await?;
        let entries = data.iter().map(|(key, value)| (key.clone(), ByteString(value.clone())));
        secret.data.get_or_insert_default().extend(entries);
        let name = secret.metadata.name.clone().unwrap_or_default();
        let (api, parameters) = (self.api(), PostParams::default());
        ask(&format!("change {}", self.place(part)), api.replace(&name, &parameters, &secret))
            .await
            .map(drop)
    }

    async fn secret_object(&self, part: Part) -> Result<Secret, Fatal> {
        let source = self.layout.source(part).ok_or_else(|| self.missing(part))?;
        self.get(&source.name).await?.ok_or_else(|| self.missing(part))
    }
}
