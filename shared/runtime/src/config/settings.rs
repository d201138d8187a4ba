//! Every setting, with its default and its help. `docs/configuration.md` lists the same.

use std::{
    net::SocketAddr,
    num::NonZeroU16,
    path::{Path, PathBuf},
    time::Duration,
};

use ipnet::IpNet;
use qpc_identity::Domain;
use qpc_proof::{LogKey, WitnessKey};
use qpc_rpc::Service;
use qpc_wire::pb;
use url::{Origin, Url};

use super::{
    Secret,
    peers::{DomainPattern, HostPort, ListedPeer},
    value::{Addresses, ByteSize, LogFormat, Party, StoreLocation, Threads, Value},
};

/// One setting, as the file, the variables, the flags and the docs name it.
pub struct Setting {
    /// Such as `tls.cert`.
    pub key: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub secret: bool,
    pub(super) switch: bool,
    pub(super) set: fn(&mut Config, &str, &Path) -> Result<(), &'static str>,
}

impl Setting {
    /// Such as `QPC_TLS_CERT`.
    pub fn variable(&self) -> String {
        format!("QPC_{}", self.key.replace('.', "_").to_ascii_uppercase())
    }

    /// Such as `tls-cert`. A secret's flag names a file.
    pub fn flag(&self) -> String {
        self.key.replace(['.', '_'], "-") + if self.secret { "-file" } else { "" }
    }
}

macro_rules! settings {
    (
        $(#[doc = $help:literal] $field:ident: $type:ty = $default:literal;)*
        $([$section:ident: $Section:ident] $(#[doc = $shelp:literal] $sfield:ident: $stype:ty = $sdefault:literal;)*)*
    ) => {
        #[derive(Clone, Debug)]
        pub struct Config {
            $(#[doc = $help] pub $field: $type,)*
            $(pub $section: $Section,)*
        }

        $(#[derive(Clone, Debug)]
        pub struct $Section {
            $(#[doc = $shelp] pub $sfield: $stype,)*
        })*

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($field: default($default),)*
                    $($section: $Section { $($sfield: default($sdefault),)* },)*
                }
            }
        }

        pub const SETTINGS: &[Setting] = &[
            $(setting!(stringify!($field), $help, $type, $default, $field),)*
            $($(setting!(concat!(stringify!($section), ".", stringify!($sfield)), $shelp, $stype, $sdefault, $section.$sfield),)*)*
        ];
    };
}

macro_rules! setting {
    ($key:expr, $help:literal, $type:ty, $default:literal, $($place:ident).+) => {
        Setting {
            key: $key,
            default: $default,
            help: $help.trim_ascii(),
            secret: <$type as Value>::SECRET,
            switch: <$type as Value>::SWITCH,
            set: |config, text, base| Value::parse(text, base).map(|value| config.$($place).+ = value),
        }
    };
}

fn default<T: Value>(text: &str) -> T {
    T::parse(text, Path::new("")).expect("every default is valid")
}

settings! {
    /// The part of every address after the @. It cannot change once there are accounts.
    domain: Domain = "localhost";
    /// Refuse to start on settings that are only fit for a trial.
    production: bool = "false";
    /// Wraps the secrets kept in PostgreSQL. Without it, neither they nor a backup can be used.
    db_key: Secret = "";
    /// Where a generated certificate goes, the cache's files, and a witness's key and state.
    data_dir: PathBuf = "qpc-data";
    /// How long calls in flight may take to finish after SIGTERM.
    shutdown_timeout: Duration = "10s";
    /// Threads that serve calls, up to 1,024. If unset, one for each core.
    threads: Option<Threads> = "";

    [tls: Tls]
    /// The certificate or chain that clients see. Outside production, one is generated if unset.
    cert: Option<PathBuf> = "";
    /// Its private key.
    key: Option<PathBuf> = "";

    [gateway: Gateway]
    /// Where clients connect, by QUIC (UDP) and by TCP.
    listen: SocketAddr = "0.0.0.0:5001";
    /// A connection that carries nothing for this long is closed.
    idle_timeout: Duration = "300s";
    /// Open connections per replica.
    max_connections: u32 = "50000";
    /// Open connections per replica from one IPv4 address or IPv6 /64.
    max_connections_per_source: u32 = "5000";
    /// New connections a second from one source. Ten seconds' worth may come at once.
    connection_rate: u32 = "200";
    /// Calls a second on one connection. Ten seconds' worth may come at once.
    request_rate: u32 = "5000";
    /// Sign-up and login calls a second from one source. Ten seconds' worth may come at once.
    login_rate: u32 = "50";
    /// Memory for the bodies of large requests and responses, over all connections.
    buffer_size: ByteSize = "512MiB";
    /// Also take WebSockets on the TCP port, for the TypeScript SDK.
    websocket: bool = "false";
    /// The origins of the web pages that may open one, such as https://app.example.org.
    websocket_origins: Vec<Origin> = "";

    [auth: Auth]
    /// The token that signing up requires.
    token: Secret = "devtoken";
    /// Let people without the token sign up too, at the cost of a proof-of-work stamp.
    open_sign_up: bool = "false";
    /// A stamp takes 2 to this power hashes, on average. At most 32.
    stamp_bits: u32 = "24";
    /// How long after an account is burned its name may be taken again. If unset, it never may.
    burned_name_hold: Option<Duration> = "";
    /// How long a login token lasts. Devices renew it with their own key.
    session_lifetime: Duration = "24h";
    /// Failed logins per name and source in ten minutes. A name takes ten times as many in all.
    login_attempts: u32 = "30";
    /// Single-use KeyPackages of one device that one account, or one other domain, may claim in an hour.
    key_package_claims: u32 = "10";
    /// Where auth serves gRPC.
    listen: SocketAddr = "0.0.0.0:5101";
    /// Where other services reach auth's replicas.
    address: Addresses = "127.0.0.1:5101";
    /// The PostgreSQL URL of auth's own role.
    database_url: Option<Secret> = "";

    [delivery: Delivery]
    /// How long entries are kept, read or not.
    retention: Duration = "30d";
    /// Where delivery serves gRPC.
    listen: SocketAddr = "0.0.0.0:5102";
    /// Where other services reach delivery's replicas. It must resolve to each one, not to a balancer.
    address: Addresses = "127.0.0.1:5102";
    /// The PostgreSQL URL of delivery's own role.
    database_url: Option<Secret> = "";

    [key_transparency: KeyTransparency]
    /// Where key-transparency serves gRPC.
    listen: SocketAddr = "0.0.0.0:5103";
    /// Where other services reach key-transparency's replicas.
    address: Addresses = "127.0.0.1:5103";
    /// The PostgreSQL URL of key-transparency's own role.
    database_url: Option<Secret> = "";
    /// Where checkpoints and proofs are served to anyone, by HTTP. If unset, they are not.
    http_listen: Option<SocketAddr> = "";
    /// The witnesses to get cosignatures from, each as its key, a space and its URL.
    witnesses: Vec<Party<WitnessKey>> = "";
    /// How often witnesses are asked to cosign again while the log does not grow.
    cosign_period: Duration = "60s";

    [cache: Cache]
    /// A folder, or s3://BUCKET/PREFIX, that all replicas share. If unset, `cache` in `data_dir`.
    store: Option<StoreLocation> = "";
    /// The most that is stored. Past it the least recently used files go, artifacts first.
    max_size: ByteSize = "100GiB";
    /// How long a file is kept after its last upload or download.
    retention: Duration = "30d";
    /// What one account may have stored in attachments.
    account_quota: ByteSize = "10GiB";
    /// What one API key may have stored in artifacts, unless it has a quota of its own. If unset, only eviction limits it.
    key_quota: Option<ByteSize> = "";
    /// Where build machines connect. If unset, 0.0.0.0:8080 for `qpc-server cache`, and nowhere for `all`.
    http_listen: Option<SocketAddr> = "";
    /// The certificate or chain that build machines see. If unset, they connect without TLS.
    tls_cert: Option<PathBuf> = "";
    /// Its private key.
    tls_key: Option<PathBuf> = "";
    /// Requests a second with one API key, per replica. Ten seconds' worth may come at once.
    request_rate: u32 = "2000";
    /// Uploads and downloads at once, per replica. A project gets half and a key a quarter. Each takes up to 6 MiB.
    max_transfers: u32 = "128";
    /// Send a folder's blobs by `sendfile`. Turn it off on a network file system, where a stall would block other work.
    sendfile: bool = "true";
    /// How long the audit log's entries are kept.
    audit_retention: Duration = "90d";
    /// The URL of an S3 server other than Amazon's.
    s3_endpoint: Option<Url> = "";
    /// The bucket's region. If unset, AWS_REGION, or else us-east-1.
    s3_region: Option<String> = "";
    /// The id of the bucket's access key.
    s3_access_key: Option<String> = "";
    /// Its secret.
    s3_secret_key: Option<Secret> = "";
    /// Take credentials from the AWS_* variables, or else the pod's or the machine's role, in place of a key.
    s3_ambient_credentials: bool = "false";
    /// Where the cache serves gRPC.
    listen: SocketAddr = "0.0.0.0:5104";
    /// Where other services reach the cache's replicas.
    address: Addresses = "127.0.0.1:5104";
    /// The PostgreSQL URL of the cache's own role.
    database_url: Option<Secret> = "";

    [federation: Federation]
    /// Talk with other domains. The gateway and delivery need it too. If unset, only `dev` does.
    enabled: Option<bool> = "";
    /// Another name for `domain`.
    domain: Option<Domain> = "";
    /// Where other domains connect. If unset, 0.0.0.0:7001.
    listen: Option<SocketAddr> = "";
    /// The host and port that `qpc-ops peer export` gives for that. If unset, the domain and the port of `listen`.
    public_address: Option<HostPort> = "";
    /// The certificate or chain that other domains see, for those that know this one by a CA.
    federation_cert: Option<PathBuf> = "";
    /// Its private key.
    federation_key: Option<PathBuf> = "";
    /// The CAs of the peers that have no `key`.
    federation_ca: Option<PathBuf> = "";
    /// Peers, each with `domain`, `address` and perhaps `key`. In a variable, those words in that order, with commas between peers.
    peers: Vec<ListedPeer> = "";
    /// Federate with any domain that publishes a well-known document.
    open: bool = "false";
    /// Discover these domains and no others, open or not. `*.example.org` stands for all names below it.
    allow: Vec<DomainPattern> = "";
    /// Never federate with these, in the same form.
    block: Vec<DomainPattern> = "";
    /// The private networks that discovery may lead to, such as 10.1.0.0/16.
    private_networks: Vec<IpNet> = "";
    /// The HTTPS port of other domains' well-known documents.
    discovery_port: NonZeroU16 = "443";
    /// Calls a second from one peer, per replica. Ten seconds' worth may come at once.
    call_rate: u32 = "2000";
    /// Bytes a second from one peer, per replica, and as many again of attachments to it.
    byte_rate: ByteSize = "32MiB";
    /// Where federation serves gRPC to the other services.
    internal_listen: SocketAddr = "0.0.0.0:5105";
    /// Where other services reach federation's replicas.
    address: Addresses = "127.0.0.1:5105";
    /// The PostgreSQL URL of federation's own role.
    database_url: Option<Secret> = "";

    [witness: Witness]
    /// The name in this witness's key, such as witness.example.org.
    name: String = "";
    /// Where logs reach this witness, by HTTP.
    listen: SocketAddr = "0.0.0.0:7380";
    /// The directories to witness, each as its key, a space and its URL.
    logs: Vec<Party<LogKey>> = "";

    [database: Database]
    /// The PostgreSQL URL of the database's owner, which runs migrations and creates the roles.
    url: Option<Secret> = "";
    /// Connections per replica of each service. Each has one more for its readiness, and delivery two to write with.
    pool_size: u32 = "10";
    /// How long a starting service waits for the database before it exits.
    startup_timeout: Duration = "10s";
    /// Also wait, for as long, until `qpc-server migrate` has made the role and the schema.
    await_migration: bool = "false";

    [internal: Internal]
    /// The CA of the services' certificates.
    ca: Option<PathBuf> = "";
    /// This service's certificate, for the name SERVICE.qpc.internal.
    cert: Option<PathBuf> = "";
    /// Its private key.
    key: Option<PathBuf> = "";
    /// The deadline of a call between services.
    timeout: Duration = "10s";

    [limits: Limits]
    /// The plaintext of one message.
    message_size: ByteSize = "5MiB";
    /// One KeyPackage.
    key_package_size: ByteSize = "1MiB";
    /// A commit with all that it carries.
    commit_size: ByteSize = "16MiB";
    /// One attached file.
    attachment_size: ByteSize = "1GiB";
    /// One build artifact.
    artifact_size: ByteSize = "5GiB";
    /// Unread invitations per device.
    unread_invitations: u32 = "1000";
    /// Devices in a channel.
    channel_devices: u32 = "1000";
    /// Devices per account.
    account_devices: u32 = "10";
    /// Channels that an account may be in.
    account_channels: u32 = "10000";

    [metrics: Metrics]
    /// Where /metrics, /healthz and /readyz are served.
    listen: SocketAddr = "0.0.0.0:9090";

    [log: Log]
    /// A level such as debug, or a filter such as warn,qpc_delivery=debug.
    level: String = "info";
    /// json, text, or auto for text on a terminal and JSON elsewhere.
    format: LogFormat = "auto";
}

impl Config {
    /// The limits that clients are told.
    pub fn wire_limits(&self) -> pb::Limits {
        pb::Limits {
            message_bytes: self.limits.message_size.0,
            key_package_bytes: self.limits.key_package_size.0,
            commit_bytes: self.limits.commit_size.0,
            channel_devices: self.limits.channel_devices,
            attachment_bytes: self.limits.attachment_size.0,
        }
    }

    /// Where the gateway keeps the certificate that it makes while `tls.cert` is unset.
    pub fn generated_certificate(&self) -> PathBuf {
        self.data_dir.join("gateway-cert.pem")
    }

    /// The key of that certificate.
    pub fn generated_key(&self) -> PathBuf {
        self.data_dir.join("gateway-key.pem")
    }

    pub fn federates(&self) -> bool {
        self.federation.enabled == Some(true)
    }

    /// The key of the setting behind [`Config::listen`].
    pub fn listen_key(service: Service) -> String {
        let name = if service == Service::Federation { "internal_listen" } else { "listen" };
        format!("{}.{name}", service.name().replace('-', "_"))
    }

    /// Where `service` listens: for clients if it is the gateway, else for gRPC.
    pub fn listen(&self, service: Service) -> SocketAddr {
        match service {
            Service::Gateway => self.gateway.listen,
            Service::Auth => self.auth.listen,
            Service::Delivery => self.delivery.listen,
            Service::KeyTransparency => self.key_transparency.listen,
            Service::Cache => self.cache.listen,
            Service::Federation => self.federation.internal_listen,
        }
    }

    pub(crate) fn addresses(&self, service: Service) -> &[String] {
        match service {
            Service::Gateway => &[],
            Service::Auth => &self.auth.address.0,
            Service::Delivery => &self.delivery.address.0,
            Service::KeyTransparency => &self.key_transparency.address.0,
            Service::Cache => &self.cache.address.0,
            Service::Federation => &self.federation.address.0,
        }
    }

    pub fn own_database_url(&self, service: Service) -> Option<&Secret> {
        match service {
            Service::Gateway => None,
            Service::Auth => self.auth.database_url.as_ref(),
            Service::Delivery => self.delivery.database_url.as_ref(),
            Service::KeyTransparency => self.key_transparency.database_url.as_ref(),
            Service::Cache => self.cache.database_url.as_ref(),
            Service::Federation => self.federation.database_url.as_ref(),
        }
    }

    /// With the database key and the database's URLs as their files have them now.
    pub fn with_latest_secrets(&self) -> Self {
        let mut latest = Self { db_key: self.db_key.latest(), ..self.clone() };
        latest.database.url = self.database.url.as_ref().map(Secret::latest);
        for service in Service::BEHIND_GATEWAY {
            latest.set_database_url(service, self.own_database_url(service).map(Secret::latest));
        }
        latest
    }

    /// Gives `service` the URL of its own role, or takes it away.
    pub fn set_database_url(&mut self, service: Service, url: Option<Secret>) {
        match service {
            Service::Gateway => {}
            Service::Auth => self.auth.database_url = url,
            Service::Delivery => self.delivery.database_url = url,
            Service::KeyTransparency => self.key_transparency.database_url = url,
            Service::Cache => self.cache.database_url = url,
            Service::Federation => self.federation.database_url = url,
        }
    }
}
