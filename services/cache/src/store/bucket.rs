//! Blobs in an S3 bucket.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use qpc_runtime::{Fatal, config::Cache as Settings};

use super::StoreError;
use crate::blob::Blob;

/// Short, so that a client hears of an outage before its own deadline.
const RETRIES: RetryConfig = RetryConfig {
    max_retries: 3,
    retry_timeout: Duration::from_secs(4),
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(1),
        base: 2.0,
    },
};

pub(super) fn open(settings: &Settings, name: &str) -> Result<Arc<dyn ObjectStore>, Fatal> {
    let store = builder(settings, name).with_retry(RETRIES).build().map_err(|error| {
        Fatal::Config(format!("cannot use the bucket of `cache.store`: {error}"))
    })?;
    Ok(Arc::new(store))
}

/// A client of the bucket `name`, on the server and with the credentials of the `s3_*` settings.
pub fn builder(settings: &Settings, name: &str) -> AmazonS3Builder {
    let mut builder = match (&settings.s3_access_key, &settings.s3_secret_key) {
        (Some(id), Some(secret)) => {
            AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(secret.expose())
        }
        _ => AmazonS3Builder::from_env(),
    };
    if let Some(endpoint) = &settings.s3_endpoint {
        builder = builder
            .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint.as_str())
            .with_allow_http(endpoint.scheme() == "http");
    }
    if let Some(region) = settings.s3_region.clone().or_else(|| std::env::var("AWS_REGION").ok()) {
        builder = builder.with_region(region);
    }
    builder
        .with_bucket_name(name)
        .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::ConnectTimeout), "3s")
}

/// Others may be able to write to a bucket, so what it gives is held to the hash itself.
pub(super) async fn read(
    objects: &dyn ObjectStore,
    path: &Path,
    blob: &Blob,
) -> Result<Bytes, StoreError> {
    let object = match objects.get(path).await {
        // A bucket that is not there says nothing about one object.
        Err(error @ object_store::Error::NotFound { .. })
            if !error.to_string().contains("NoSuchBucket") =>
        {
            return Err(StoreError::Missing(path.to_string()));
        }
        object => object?,
    };
    if object.meta.size == blob.len() {
        let data = object.bytes().await?;
        if blake3::hash(&data).as_bytes()[..] == blob.hash {
            return Ok(data);
        }
    }
    Err(StoreError::Damaged(path.to_string()))
}
