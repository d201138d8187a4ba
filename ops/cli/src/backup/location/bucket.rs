//! An archive's bucket, and the credentials for it.

use std::{fmt, sync::Arc};

use anyhow::anyhow;
use object_store::{
    ClientConfigKey,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use qpc_cache::backup::{bucket, has_credentials};
use qpc_runtime::{Fatal, config::Sources};

use crate::args::Target;

/// `QPC_BACKUP_S3_ENDPOINT`, `QPC_BACKUP_S3_REGION`, `QPC_BACKUP_S3_ACCESS_KEY`, `QPC_BACKUP_S3_SECRET_KEY`
/// or `QPC_BACKUP_S3_SECRET_KEY_FILE`, and `QPC_BACKUP_S3_AMBIENT_CREDENTIALS` are read as the cache's are.
const OWN: &str = "QPC_BACKUP_S3_";
const CACHES: &str = "QPC_CACHE_S3_";

/// For one part of an archive, on a slow line.
const REQUEST_TIMEOUT: &str = "300s";

#[derive(Clone)]
pub(crate) struct Object {
    pub(super) store: Arc<AmazonS3>,
    pub(super) bucket: String,
    pub(super) key: Path,
}

impl Object {
    /// `text` follows `s3://`.
    pub(super) fn parse(text: &str, target: &Target) -> Result<Self, Fatal> {
        let (name, key) = text.split_once('/').unwrap_or((text, ""));
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        // The text is not shown, since it may hold a password.
        let key = Path::parse(key).ok().filter(|_| !name.is_empty() && name.bytes().all(is_plain)).ok_or_else(|| {
            Fatal::Config("that is not the form s3://BUCKET/KEY; give credentials and the endpoint in variables".into())
        })?;
        let store = client(name, target)?
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), REQUEST_TIMEOUT)
            .build()
            .map_err(|error| Fatal::Config(format!("cannot use the bucket {name}: {error}")))?;
        Ok(Self { store: store.into(), bucket: name.into(), key })
    }

    /// `doing` completes "cannot".
    pub(super) fn failed(&self, doing: &str, error: object_store::Error) -> Fatal {
        anyhow!("cannot {doing} {self}: {error}; check that the bucket exists, and its endpoint and credentials").into()
    }
}

impl fmt::Display for Object {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "s3://{}/{}", self.bucket, self.key)
    }
}

/// By the backup's own variables, or else by a key in the `AWS_*` ones, or else as the cache does.
fn client(name: &str, target: &Target) -> Result<AmazonS3Builder, Fatal> {
    let sources = Sources::of_environment(target.config.clone())?;
    let own = sources.variables.iter().filter(|(_, value)| !value.is_empty());
    let variables = own.filter_map(|(name, value)| {
        Some((format!("{CACHES}{}", name.strip_prefix(OWN)?), value.clone()))
    });
    let own = Sources { variables: variables.collect(), ..Sources::default() };
    let mut settings =
        own.load().map_err(|error| Fatal::Config(error.to_string().replace(CACHES, OWN)))?.cache;
    let variable = |name| std::env::var(name).ok().filter(|text| !text.is_empty());
    if !has_credentials(&settings) && variable("AWS_ACCESS_KEY_ID").is_some() {
        settings.s3_ambient_credentials = true;
        let endpoint = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]
            .into_iter()
            .find_map(variable);
        settings.s3_endpoint = settings.s3_endpoint.or_else(|| endpoint?.parse().ok());
    } else if own.variables.is_empty()
        && let Ok(config) = sources.load()
    {
        settings = config.cache;
    }
    if !has_credentials(&settings) {
        return Err(Fatal::Config(format!(
            "the bucket {name} needs credentials; set {OWN}ACCESS_KEY and {OWN}SECRET_KEY, or {OWN}AMBIENT_CREDENTIALS, and unless it is Amazon's, {OWN}ENDPOINT"
        )));
    }
    Ok(bucket(&settings, name))
}
