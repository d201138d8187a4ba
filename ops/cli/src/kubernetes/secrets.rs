//! A release's Secrets.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use k8s_openapi::{ByteString, api::core::v1};
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use qpc_runtime::{Fatal, config::Secret};
use qpc_tls::{Trust, parse_certificates};
use serde_json::json;
use zeroize::Zeroizing;

use super::{INSTANCE, Release, api::ask, layout::Source};
use crate::{
    init::Store,
    output::warn,
    part::{AUTHORITY, CERTIFICATE, Files, KEY, Part},
};

/// CloudNativePG makes the owner's Secret some time after the chart is installed.
const PATIENCE: Duration = Duration::from_secs(300);

impl Release {
    /// The first of the part's files, with any other versions that it has during a rotation.
    pub(crate) async fn value(&self, part: Part) -> Result<Secret, Fatal> {
        self.find_value(part).await?.ok_or_else(|| self.missing(part))
    }

    pub(crate) async fn await_value(&self, part: Part) -> Result<Secret, Fatal> {
        let (give_up, mut said) = (Instant::now() + PATIENCE, false);
        while self.find_value(part).await?.is_none() && Instant::now() < give_up {
            if !std::mem::replace(&mut said, true) {
                warn(&format!("waiting for {}", self.place(part)));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        self.value(part).await
    }

    pub(crate) async fn certificates(&self, part: Part) -> Result<Trust, Fatal> {
        let chain = parse_certificates(self.value(part).await?.expose().as_bytes());
        let broken = || anyhow!("{} holds no certificate; replace its tls.crt", self.place(part));
        Ok(Trust::Certificates(chain.ok_or_else(broken)?))
    }

    /// The CA that comes with the gateway's certificate, if one does.
    pub(crate) async fn authority(&self) -> Result<Option<Trust>, Fatal> {
        let pem = self.read(Part::Tls).await?.and_then(|mut files| files.remove(AUTHORITY));
        Ok(pem.and_then(|pem| parse_certificates(pem.expose().as_bytes())).map(Trust::Certificates))
    }

    /// One file of a part, which need not be whole.
    pub(crate) async fn read_file(
        &self,
        part: Part,
        file: &str,
    ) -> Result<Option<Zeroizing<Vec<u8>>>, Fatal> {
        let Some(source) = self.layout.source(part) else { return Ok(None) };
        let data = self.get::<v1::Secret>(&source.name).await?.and_then(|secret| secret.data);
        let bytes = data.and_then(|mut data| data.remove(key(part, source, file)));
        Ok(bytes.map(|bytes| Zeroizing::new(bytes.0)).filter(|bytes| !bytes.is_empty()))
    }

    /// Sets one file of a part, or removes it, and leaves the rest of the Secret as it is.
    pub(crate) async fn write_file(
        &self,
        part: Part,
        file: &'static str,
        content: Option<&str>,
    ) -> Result<(), Fatal> {
        let source = self.source(part)?;
        if self.get::<v1::Secret>(&source.name).await?.is_none() {
            let Some(content) = content else { return Ok(()) };
            return self.create(part, &Files::from([(file, Secret::new(content))])).await;
        }
        let content = content.map(|content| ByteString(content.into()));
        let patch = Patch::Merge(json!({"data": {key(part, source, file): content}}));
        let (secrets, doing) = (self.api::<v1::Secret>(), format!("change {}", self.place(part)));
        ask(&doing, secrets.patch(&source.name, &PatchParams::default(), &patch)).await.map(drop)
    }

    pub(crate) fn missing(&self, part: Part) -> Fatal {
        let advice = if self.wants(part) {
            "restore it, or see the log of the release's init Job"
        } else {
            "create it, or look at what should have: cert-manager or CloudNativePG"
        };
        anyhow!("{} is missing; {advice}", self.place(part)).into()
    }

    async fn find_value(&self, part: Part) -> Result<Option<Secret>, Fatal> {
        let text = self.read(part).await?.and_then(|mut files| files.remove(part.files()[0]));
        Ok(text.map(|text| Secret::from_text(text.expose())))
    }

    fn source(&self, part: Part) -> Result<&Source, Fatal> {
        Ok(self.layout.source(part).ok_or_else(|| anyhow!("the release has no {part}"))?)
    }
}

impl Store for Release {
    fn wants(&self, part: Part) -> bool {
        self.layout.source(part).is_some_and(|source| source.generate)
    }

    fn place(&self, part: Part) -> String {
        format!("the Secret {}", self.layout.source(part).map_or("", |source| &source.name))
    }

    async fn read(&self, part: Part) -> Result<Option<Files>, Fatal> {
        let source = self.source(part)?;
        let Some(secret) = self.get::<v1::Secret>(&source.name).await? else { return Ok(None) };
        let data = secret.data.unwrap_or_default();
        let needed = match part {
            // A public CA's certificate comes with no root, and only a bundled database needs the password.
            Part::Tls if data.get(AUTHORITY).is_none_or(|bytes| bytes.0.is_empty()) => 2,
            Part::Database if !source.generate => 1,
            _ => part.files().len(),
        };
        let file = |&name: &&'static str| {
            let key = key(part, source, name);
            let bytes = data.get(key).filter(|bytes| !bytes.0.is_empty()).ok_or_else(|| {
                anyhow!(
                    "the Secret {} has no {key}; add it, or correct the chart's values",
                    source.name
                )
            })?;
            let text = String::from_utf8_lossy(&bytes.0);
            // As the server reads a secret's file. PEM is copied as it is.
            let is_pem = [CERTIFICATE, KEY, AUTHORITY].contains(&name);
            Ok((
                name,
                Secret::new(if is_pem { &text } else { text.trim_end_matches(['\r', '\n']) }),
            ))
        };
        part.files()[..needed].iter().map(file).collect::<Result<_, Fatal>>().map(Some)
    }

    /// With no owner, so that it outlives the release as the database does.
    async fn create(&self, part: Part, files: &Files) -> Result<(), Fatal> {
        let source = self.source(part)?;
        let labels = [
            (INSTANCE, self.name.as_str()),
            ("app.kubernetes.io/name", "quicprochat"),
            ("app.kubernetes.io/managed-by", "qpc-ops"),
        ];
        let entry = |(&name, value): (&&str, &Secret)| {
            (key(part, source, name).to_owned(), ByteString(value.expose().into()))
        };
        let secret = v1::Secret {
            metadata: ObjectMeta {
                name: Some(source.name.clone()),
                labels: Some(labels.map(|(name, value)| (name.into(), value.into())).into()),
                ..Default::default()
            },
            data: Some(files.iter().map(entry).collect()),
            ..Default::default()
        };
        ask(
            &format!("create {}", self.place(part)),
            self.api().create(&PostParams::default(), &secret),
        )
        .await
        .map(drop)
    }
}

fn key<'a>(part: Part, source: &'a Source, file: &'a str) -> &'a str {
    source.key.as_deref().filter(|_| file == part.files()[0]).unwrap_or(file)
}
