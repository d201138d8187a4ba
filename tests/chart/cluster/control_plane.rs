//! A real etcd, API server and controller manager, on loopback.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use kube::config::{KubeConfigOptions, Kubeconfig};
use qpc_tests::{Port, Program, Running};
use qpc_tls::Authority;
use serde_json::json;
use tempfile::TempDir;

use super::api::{Api, NAMESPACE};
use crate::helm::{tool, without_cluster};

/// Not the node controller, which would evict the pods of a node that sends no heartbeat.
const CONTROLLERS: &str = "deployment,replicaset,statefulset,job,endpointslice,disruption,\
    garbagecollector,serviceaccount,root-ca-cert-publisher,persistentvolume-binder,pvc-protection";

/// It has RBAC, and one namespace, which enforces the Pod Security level `restricted`.
pub(crate) struct ControlPlane {
    pub(crate) api: Api,
    pub(super) address: SocketAddr,
    _processes: [Running; 3],
    _ports: [Port; 3],
    folder: TempDir,
}

impl ControlPlane {
    /// `alias` is another address for its certificate, at which pods reach it.
    pub(crate) async fn start(alias: Option<IpAddr>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let ports = [(); 3].map(|()| Port::free());
        let [address, storage, peers] = ports.each_ref().map(|port| port.address);
        let write = |name, content: &str| fs::write(folder.path().join(name), content).unwrap();
        let start = |name: &str, arguments: &str| {
            let program = without_cluster(Program::new(kubernetes_tool(name))).current_dir(&folder);
            program.args(arguments.split_whitespace()).spawn()
        };

        let authority = Authority::generate("cluster CA").unwrap();
        let alias = alias.unwrap_or(address.ip()).to_string();
        let identity = authority.issue(&["127.0.0.1", &alias]).unwrap();
        let token = hex::encode(rand::random::<[u8; 16]>());
        write("ca.crt", &authority.pem().certificate);
        write("tls.crt", &identity.certificate);
        write("tls.key", &identity.key);
        write("tokens.csv", &format!("{token},admin,admin,system:masters\n"));
        let cluster =
            json!({"server": format!("https://{address}"), "certificate-authority": "ca.crt"});
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        });
        write("kubeconfig", &kubeconfig.to_string());

        let etcd = start(
            "etcd",
            &format!(
                "--data-dir=etcd --unsafe-no-fsync --logger=zap --log-level=error
                --listen-client-urls=http://{storage} --advertise-client-urls=http://{storage}
                --listen-peer-urls=http://{peers} --initial-advertise-peer-urls=http://{peers}
                --initial-cluster=default=http://{peers}"
            ),
        );
        // Left to itself, it would pass `kubectl exec` on in SPDY, which the stand-in does not speak.
        let mut server = start(
            "kube-apiserver",
            &format!(
                "--etcd-servers=http://{storage} --bind-address=127.0.0.1 --secure-port={}
                --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
                --tls-cert-file=tls.crt --tls-private-key-file=tls.key
                --token-auth-file=tokens.csv --authorization-mode=RBAC
                --feature-gates=TranslateStreamCloseWebsocketRequests=false
                --service-account-issuer=https://{address}
                --service-account-key-file=tls.crt --service-account-signing-key-file=tls.key
                --service-cluster-ip-range=10.96.0.0/24 --kubelet-preferred-address-types=InternalIP",
                address.port()
            ),
        );

        let file = Kubeconfig::read_from(folder.path().join("kubeconfig")).unwrap();
        let options = KubeConfigOptions::default();
        let mut config = kube::Config::from_custom_kubeconfig(file, &options).await.unwrap();
        (config.proxy_url, config.read_timeout) = (None, None);
        let api = Api(config.try_into().unwrap());
        let is_ready = async |_: &Running| {
            let request = axum::http::Request::get("/readyz").body(Vec::new()).unwrap();
            api.0.request_text(request).await.ok()
        };
        server.wait_until("the API server is ready", is_ready).await;

        let mut controllers = start(
            "kube-controller-manager",
            &format!(
                "--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false --root-ca-file=ca.crt
                --controllers={CONTROLLERS} --kube-api-qps=200 --pvclaimbinder-sync-period=1s"
            ),
        );
        let labels = json!({
            "pod-security.kubernetes.io/enforce": "restricted",
            "pod-security.kubernetes.io/warn": "restricted",
        });
        let namespace = json!({"metadata": {"name": NAMESPACE, "labels": labels}});
        api.call("POST", "/api/v1/namespaces", &namespace).await.unwrap();
        let has_account = async |_: &Running| api.get("serviceaccounts/default").await;
        controllers.wait_until("the controllers run", has_account).await;

        Self { api, address, _processes: [controllers, server, etcd], _ports: ports, folder }
    }

    /// Points a program at this cluster, as its administrator.
    pub(crate) fn aim(&self, program: Program) -> Program {
        let folder = self.folder.path();
        without_cluster(program)
            .env("KUBECONFIG", folder.join("kubeconfig"))
            .env("KUBECACHEDIR", folder.join("cache"))
    }

    /// `line` is split at white space.
    pub(crate) fn kubectl(&self, line: &str) -> Program {
        let kubectl = self.aim(Program::new(kubernetes_tool("kubectl")));
        kubectl.args(["--namespace", NAMESPACE]).args(line.split_whitespace())
    }
}

pub(crate) fn kubernetes_tool(name: &str) -> PathBuf {
    tool(&format!("kubernetes/bin/{name}"), "kubernetes")
}
