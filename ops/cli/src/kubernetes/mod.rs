//! A Helm release, through the Kubernetes API.

mod api;
mod layout;
mod restore;
mod rollout;
mod secrets;
mod tunnel;

use std::fmt::Debug;

use k8s_openapi::{NamespaceResourceScope, api::core::v1::ConfigMap};
use kube::{Api, Client, Resource, api::ListParams};
use qpc_identity::Domain;
use qpc_runtime::{Fatal, config::HostPort};
use serde::de::DeserializeOwned;
pub(crate) use tunnel::is_ready;

use self::{
    api::{ask, connect},
    layout::Layout,
};
use crate::args::Target;

const INSTANCE: &str = "app.kubernetes.io/instance";
pub(crate) const COMPONENT: &str = "app.kubernetes.io/component";

pub(crate) struct Release {
    pub(crate) name: String,
    pub(crate) namespace: String,
    pub(crate) layout: Layout,
    client: Client,
}

/// A kind of object that lives in a namespace.
pub(crate) trait Object:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + DeserializeOwned
{
}

impl<K> Object for K where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + Debug
        + DeserializeOwned
{
}

impl Release {
    /// `None` if the target is not on Kubernetes.
    pub(crate) async fn find(target: &Target) -> Result<Option<Self>, Fatal> {
        let Some(name) = target.release.clone() else { return Ok(None) };
        let client = connect(target.kube_context.clone()).await?;
        let namespace =
            target.namespace.as_deref().unwrap_or(client.default_namespace()).to_owned();
        let map = format!("{name}-layout");
        let maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
        let found = ask(&format!("read the ConfigMap {map}"), maps.get_opt(&map)).await?;
        let text = found.and_then(|map| map.data?.remove(layout::KEY)).ok_or_else(|| {
            Fatal::Config(format!(
                "the namespace {namespace} has no quicprochat release named {name}; see `helm list --all-namespaces`"
            ))
        })?;
        let layout = Layout::parse(&text)
            .map_err(|cause| Fatal::Config(format!("the ConfigMap {map} {cause}")))?;
        Ok(Some(Self { name, namespace, layout, client }))
    }

    pub(crate) fn domain(&self) -> Result<Domain, Fatal> {
        self.layout
            .domain
            .parse()
            .map_err(|error| Fatal::Config(format!("the chart's value `domain`: {error}")))
    }

    pub(crate) fn bundled_database(&self) -> Result<Option<HostPort>, Fatal> {
        let place = self.layout.bundled_database.as_deref().map(str::parse).transpose();
        place.map_err(|_| {
            Fatal::Config(
                "the bundled database's address is not HOST:PORT; upgrade the release".into(),
            )
        })
    }

    pub(crate) async fn get<K: Object>(&self, name: &str) -> Result<Option<K>, Fatal> {
        ask(&format!("read the {} {name}", K::kind(&())), self.api().get_opt(name)).await
    }

    /// The release's own objects of one kind.
    pub(crate) async fn own<K: Object>(&self) -> Result<Vec<K>, Fatal> {
        self.select(&format!("{INSTANCE}={}", self.name)).await
    }

    async fn select<K: Object>(&self, labels: &str) -> Result<Vec<K>, Fatal> {
        let wanted = ListParams::default().labels(labels);
        Ok(ask(&format!("list {}", K::plural(&())), self.api().list(&wanted)).await?.items)
    }

    fn api<K: Object>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }
}
