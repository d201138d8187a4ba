//! Reaches a release's gateway and database from outside the cluster, by port-forwarding.

use std::{
    io::Write,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use anyhow::{Context as _, anyhow};
use k8s_openapi::{
    api::core::v1::{Pod, Service},
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::{Api, ResourceExt};
use qpc_runtime::{
    Config, Fatal,
    config::Secret,
    database::{Schema, connect_as_operator, connect_by},
    listen,
};
use sqlx::PgConnection;
use tempfile::NamedTempFile;
use tokio::net::{TcpListener, TcpStream};
use url::Url;

use super::{Release, api::ask};
use crate::{init::Store, part::Part};

impl Release {
    /// As the service's own role.
    pub(crate) async fn database(&self, schema: Schema) -> Result<PgConnection, Fatal> {
        self.database_as(Part::Role(schema.service), schema).await
    }

    /// By the URL in `part`.
    pub(crate) async fn database_as(
        &self,
        part: Part,
        schema: Schema,
    ) -> Result<PgConnection, Fatal> {
        let (url, _authority) = self.reach(part).await?;
        let mut config = impatient();
        config.set_database_url(schema.service, Some(url));
        connect_as_operator(&config, schema).await
    }

    /// By the URL in `part`, whatever the state of the schemas.
    pub(crate) async fn log_in(&self, part: Part) -> Result<PgConnection, Fatal> {
        let (url, _authority) = self.reach(part).await?;
        connect_by(&impatient(), &url).await
    }

    /// The URL in `part` as it works from here, and any file that it names.
    async fn reach(&self, part: Part) -> Result<(Secret, Option<NamedTempFile>), Fatal> {
        let parse = |text: &str| {
            Url::parse(text.trim()).with_context(|| {
                format!("{} holds no URL; delete it, and run `helm upgrade`", self.place(part))
            })
        };
        let versions = self.value(part).await?;
        let url = parse(versions.expose())?;
        if let Some(service) = self.service_named(url.host_str().unwrap_or_default()).await? {
            let entry = self.tunnel(&service, Some(url.port().unwrap_or(5432))).await?;
            Ok((versions.try_map(|text| through(parse(text)?, entry))?, None))
        } else if self.layout.source(Part::DatabaseAuthority).is_some() {
            let pem = self.value(Part::DatabaseAuthority).await?;
            let mut file = NamedTempFile::new().context("cannot make a temporary file")?;
            file.write_all(pem.expose().as_bytes()).context("cannot write a temporary file")?;
            let url = versions.try_map(|text| parse(text).map(|url| trusting(url, file.path())))?;
            Ok((url, Some(file)))
        } else {
            Ok((versions, None))
        }
    }

    pub(crate) async fn tunnel_to_gateway(&self) -> Result<SocketAddr, Fatal> {
        let name = format!("{}-gateway", self.name);
        let service = self
            .get(&name)
            .await?
            .with_context(|| format!("the Service {name} is missing; run `helm upgrade`"))?;
        self.tunnel(&service, None).await
    }

    /// The Service of this namespace that `host` stands for inside the cluster, if it has pods.
    async fn service_named(&self, host: &str) -> Result<Option<Service>, Fatal> {
        let labels: Vec<_> = host.split('.').collect();
        let name = match labels[..] {
            [name] => name,
            [name, namespace] | [name, namespace, "svc", ..] if namespace == self.namespace => name,
            _ => return Ok(None),
        };
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        {
            return Ok(None);
        }
        let has_pods =
            |service: &Service| service.spec.as_ref().is_some_and(|spec| spec.selector.is_some());
        Ok(self.get(name).await?.filter(has_pods))
    }

    /// A loopback address that leads to a TCP port of `service`, by default its first, until the process ends.
    async fn tunnel(&self, service: &Service, port: Option<u16>) -> Result<SocketAddr, Fatal> {
        let (name, spec) = (service.name_any(), service.spec.clone().unwrap_or_default());
        let labels: Vec<_> =
            spec.selector.iter().flatten().map(|(key, value)| format!("{key}={value}")).collect();
        let pods: Vec<Pod> = self.select(&labels.join(",")).await?;
        let pod =
            pods.iter().find(|pod| is_ready(pod) && pod.metadata.deletion_timestamp.is_none());
        let pod = pod.ok_or_else(|| {
            Fatal::Unreachable(format!(
                "no pod of the Service {name} is ready; see `kubectl -n {} get pods`",
                self.namespace
            ))
        })?;
        let entry = spec.ports.into_iter().flatten().find(|entry| {
            entry.protocol.as_deref().is_none_or(|it| it == "TCP")
                && port.is_none_or(|port| entry.port == i32::from(port))
        });
        let target = entry.and_then(|entry| {
            container_port(pod, entry.target_port.unwrap_or(IntOrString::Int(entry.port)))
        });
        let target = target.with_context(|| format!("the Service {name} has no such TCP port"))?;

        let (api, pod) = (self.api::<Pod>(), pod.name_any());
        // A refusal here has a cause to show, where a client of the tunnel would only see it close.
        ask(&format!("forward a port of the pod {pod}"), api.portforward(&pod, &[target]))
            .await?
            .abort();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await
            .context("cannot listen on loopback")?;
        let address = listener.local_addr().context("reading a listener's address")?;
        tokio::spawn(async move {
            loop {
                let (stream, _) = listen::accept(&listener).await;
                tokio::spawn(carry(api.clone(), pod.clone(), target, stream));
            }
        });
        Ok(address)
    }
}

fn impatient() -> Config {
    let mut config = Config::default();
    config.database.startup_timeout = Duration::from_secs(3);
    config
}

pub(crate) fn is_ready(pod: &Pod) -> bool {
    let conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.into_iter().any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

fn container_port(pod: &Pod, target: IntOrString) -> Option<u16> {
    let number = match target {
        IntOrString::Int(number) => number,
        IntOrString::String(name) => {
            let mut ports =
                pod.spec.as_ref()?.containers.iter().flat_map(|it| it.ports.iter().flatten());
            ports.find(|port| port.name.as_ref() == Some(&name))?.container_port
        }
    };
    number.try_into().ok()
}

async fn carry(api: Api<Pod>, pod: String, port: u16, mut stream: TcpStream) -> anyhow::Result<()> {
    let mut forwarder = ask("forward a port", api.portforward(&pod, &[port])).await?;
    let mut remote = forwarder.take_stream(port).context("the port has no stream")?;
    let carried = tokio::io::copy_bidirectional(&mut stream, &mut remote).await;
    forwarder.abort();
    Ok(carried.map(drop)?)
}

/// The API server vouches for the far end, whose certificate is for another name and whose CA is a
/// file in the pods. So TLS stays, without those checks.
fn through(mut url: Url, entry: SocketAddr) -> Result<Secret, Fatal> {
    let kept = |(name, value): (String, String)| match name.replace('-', "").as_str() {
        "sslrootcert" | "sslca" | "host" | "hostaddr" | "port" => None,
        "sslmode" if value.starts_with("verify") => Some((name, "require".to_owned())),
        _ => Some((name, value)),
    };
    let parameters: Vec<_> = url.query_pairs().into_owned().filter_map(kept).collect();
    url.query_pairs_mut().clear().extend_pairs(parameters);
    url.set_ip_host(entry.ip())
        .and(url.set_port(Some(entry.port())))
        .map_err(|()| anyhow!("the database URL has no host"))?;
    Ok(Secret::new(url.as_str()))
}

/// The URL names the CA by its path in the pods, and the last of a parameter counts.
fn trusting(mut url: Url, authority: &Path) -> Secret {
    url.query_pairs_mut().append_pair("sslrootcert", &authority.to_string_lossy());
    Secret::new(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_direct_url_is_still_verified_and_reads_the_ca_from_this_machine() {
        let url = "postgres://role@db.example/qpc?sslmode=verify-full&sslrootcert=/run/qpc/database-ca.crt";
        let url = trusting(url.parse().unwrap(), Path::new("/here/ca.crt"));
        let options =
            format!("{:?}", url.expose().parse::<sqlx::postgres::PgConnectOptions>().unwrap());
        assert!(
            options.contains("VerifyFull")
                && options.contains("/here/ca.crt")
                && !options.contains("/run/qpc")
        );
    }

    #[test]
    fn a_tunnelled_url_keeps_its_login_and_its_encryption() {
        let url = "postgres://role:s%40cret@db-rw.chat:5432/qpc?sslmode=verify-full&sslrootcert=/ca.crt&options=x";
        let url = through(url.parse().unwrap(), ([127, 0, 0, 1], 7).into()).unwrap();
        assert_eq!(
            url.expose(),
            "postgres://role:s%40cret@127.0.0.1:7/qpc?sslmode=require&options=x"
        );
    }
}
