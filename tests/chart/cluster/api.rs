//! The Kubernetes API, by path and in JSON.

use std::pin::pin;

use axum::http::{Request, header::CONTENT_TYPE};
use futures::{AsyncBufReadExt, StreamExt};
use serde_json::Value;

use crate::manifests::text;

pub(crate) const NAMESPACE: &str = "messenger";

#[derive(Clone)]
pub(crate) struct Api(pub(super) kube::Client);

impl Api {
    /// `None` if it is not there.
    pub(crate) async fn get(&self, path: &str) -> Option<Value> {
        self.call("GET", path, &Value::Null).await
    }

    /// `None` if the object has gone, or is there already, since controllers act on it too.
    pub(super) async fn call(&self, method: &str, path: &str, body: &Value) -> Option<Value> {
        match self.0.request(request(method, path, body)).await {
            Ok(answer) => Some(answer),
            Err(kube::Error::Api(status)) if [404, 409].contains(&status.code) => None,
            Err(error) => panic!("{method} {path}: {error}"),
        }
    }

    /// For ever, gives `each` every state of the objects at `path`, and whether it is their last.
    pub(super) async fn watch(&self, path: &str, mut each: impl FnMut(Value, bool)) {
        // The API server ends a watch after half an hour at the soonest. With no version, it
        // would wait for its cache to be current, which on an idle etcd can time out.
        let request = request("GET", &format!("{path}?watch=true&resourceVersion=0"), &Value::Null);
        let mut lines = pin!(self.0.request_stream(request).await.unwrap().lines());
        while let Some(line) = lines.next().await {
            let mut event: Value = serde_json::from_str(&line.unwrap()).unwrap();
            assert_ne!(event["type"], "ERROR", "{event}");
            each(event["object"].take(), text(&event["type"]) == "DELETED");
        }
        panic!("the watch of {path} has ended");
    }
}

/// A path that does not start with a slash is of the core group, in the tests' namespace.
fn request(method: &str, path: &str, body: &Value) -> Request<Vec<u8>> {
    let folder = format!("/api/v1/namespaces/{NAMESPACE}/");
    let kind = if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
    Request::builder()
        .method(method)
        .uri(if path.starts_with('/') { path.into() } else { folder + path })
        .header(CONTENT_TYPE, kind)
        .body(if body.is_null() { Vec::new() } else { body.to_string().into() })
        .unwrap()
}
