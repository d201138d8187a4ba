//! Calls a URL that the operator has set, or one at addresses that the caller has checked.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context as _, ensure};
use http::StatusCode;
use qpc_tls::Trust;
use reqwest::{ClientBuilder, RequestBuilder, redirect::Policy};
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(20);

/// It follows no redirect, so the other party cannot turn it on a third.
#[derive(Clone)]
pub struct Client(reqwest::Client);

pub struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
}

impl Client {
    pub fn new() -> anyhow::Result<Self> {
        Self::build(reqwest::Client::builder(), &Trust::SystemRoots)
    }

    /// One that reaches `host` at `addresses` and nowhere else, whatever DNS or a proxy says later.
    pub fn pinned(trust: &Trust, host: &str, addresses: &[SocketAddr]) -> anyhow::Result<Self> {
        let builder = reqwest::Client::builder().no_proxy().resolve_to_addrs(host, addresses);
        Self::build(builder, trust)
    }

    fn build(builder: ClientBuilder, trust: &Trust) -> anyhow::Result<Self> {
        let builder = builder.tls_backend_preconfigured(trust.client_config(b"http/1.1"));
        Ok(Self(builder.redirect(Policy::none()).timeout(TIMEOUT).build()?))
    }

    /// Fails if the answer's body is longer than `limit`.
    pub async fn get(&self, base: &Url, path: &str, limit: usize) -> anyhow::Result<Reply> {
        send(self.0.get(below(base, path)), limit).await
    }

    pub async fn post(
        &self,
        base: &Url,
        path: &str,
        body: Vec<u8>,
        limit: usize,
    ) -> anyhow::Result<Reply> {
        send(self.0.post(below(base, path)).body(body), limit).await
    }
}

impl Reply {
    /// The status and the start of the body, fit for a log line.
    pub fn summary(&self) -> String {
        let text = String::from_utf8_lossy(&self.body[..self.body.len().min(300)]);
        format!("{} {:?}", self.status, text.trim())
    }
}

fn below(base: &Url, path: &str) -> String {
    format!("{}/{path}", base.as_str().trim_end_matches('/'))
}

async fn send(request: RequestBuilder, limit: usize) -> anyhow::Result<Reply> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.context("the answer broke off")? {
        ensure!(body.len() + chunk.len() <= limit, "the answer is longer than {limit} bytes");
        body.extend_from_slice(&chunk);
    }
    Ok(Reply { status: response.status(), body })
}
