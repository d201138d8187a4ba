//! A bucket on an S3 server of the test's own: SeaweedFS if `QPC_TEST_WEED` names its program, and
//! otherwise moto, which starts faster but checks no signature.

use std::{env, ffi::OsString, fs, net::SocketAddr, path::Path};

use object_store::{
    ObjectStoreExt,
    aws::{AmazonS3, AmazonS3Builder},
};
use serde_json::json;
use tempfile::TempDir;

use crate::{Port, Program, Relay, Running, StackBuilder};

const NAME: &str = "qpc-test";
const ACCESS_KEY: &str = "tester";

/// Dropping it kills the server.
pub struct Bucket {
    /// The cache's way to it.
    relay: Relay,
    _server: Running,
    port: Port,
    _other_ports: Vec<Port>,
    _folder: TempDir,
}

impl Bucket {
    pub const SECRET_KEY: &str = "the-buckets-secret";

    pub async fn start() -> Self {
        let (port, folder) = (Port::free(), tempfile::tempdir().expect("a temporary folder"));
        let (program, other_ports) = match env::var_os("QPC_TEST_WEED").filter(|it| !it.is_empty())
        {
            Some(weed) => seaweed(weed, port.address, folder.path()),
            None => (moto(port.address), Vec::new()),
        };
        let (mut server, objects) = (program.spawn(), objects_at(port.address));
        let takes_writes = async |_: &Running| {
            let create = Program::new("curl")
                .args(["--disable", "--silent", "-X", "PUT", "--aws-sigv4", "aws:amz:us-east-1:s3"])
                .args(["-u", &format!("{ACCESS_KEY}:{}", Self::SECRET_KEY)])
                .args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
                .arg(format!("http://{}/{NAME}", port.address));
            (create.run().await.code == 0).then_some(())?;
            // SeaweedFS takes its first write at once, and holds later ones until its volumes are made.
            for _ in 0..8 {
                objects.put(&"ready".into(), vec![0; 128 * 1024].into()).await.ok()?;
            }
            Some(())
        };
        server.wait_until("the bucket", takes_writes).await;
        let relay = Relay::to(port.address).await;
        Self { relay, _server: server, port, _other_ports: other_ports, _folder: folder }
    }

    pub fn attach(&self, stack: StackBuilder) -> StackBuilder {
        stack
            .env("QPC_CACHE_STORE", format!("s3://{NAME}/some/prefix"))
            .env("QPC_CACHE_S3_ENDPOINT", format!("http://{}", self.relay.address))
            .env("QPC_CACHE_S3_ACCESS_KEY", ACCESS_KEY)
            .env("QPC_CACHE_S3_SECRET_KEY", Self::SECRET_KEY)
    }

    /// What lets `qpc-ops` keep archives in `s3://qpc-test`.
    pub fn for_backups(&self) -> [(&'static str, String); 3] {
        [
            ("QPC_BACKUP_S3_ENDPOINT", format!("http://{}", self.relay.address)),
            ("QPC_BACKUP_S3_ACCESS_KEY", ACCESS_KEY.into()),
            ("QPC_BACKUP_S3_SECRET_KEY", Self::SECRET_KEY.into()),
        ]
    }

    pub(crate) fn objects(&self) -> AmazonS3 {
        objects_at(self.port.address)
    }

    /// Until [`Bucket::come_back`], the cache's connections lead to a port where nothing listens.
    pub(crate) fn go_away(&self, nowhere: &Port) {
        self.relay.switch_to(nowhere.address);
        self.relay.cut_tcp();
    }

    pub(crate) fn come_back(&self) {
        self.relay.switch_to(self.port.address);
    }
}

fn objects_at(address: SocketAddr) -> AmazonS3 {
    let builder = AmazonS3Builder::new()
        .with_endpoint(format!("http://{address}"))
        .with_allow_http(true)
        .with_bucket_name(NAME)
        .with_access_key_id(ACCESS_KEY)
        .with_secret_access_key(Bucket::SECRET_KEY);
    builder.build().expect("a client of the bucket")
}

fn moto(address: SocketAddr) -> Program {
    let packages = Path::new(env!("CARGO_MANIFEST_DIR")).join("../.cache/moto");
    assert!(packages.is_dir(), "moto is missing; run `scripts/setup moto`");
    Program::new("python3")
        .args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &address.port().to_string()])
        .env("PYTHONPATH", packages)
}

fn seaweed(weed: OsString, address: SocketAddr, folder: &Path) -> (Program, Vec<Port>) {
    let credentials = [json!({"accessKey": ACCESS_KEY, "secretKey": Bucket::SECRET_KEY})];
    let identity = json!({"name": "tester", "credentials": credentials, "actions": ["Admin", "Read", "List", "Write"]});
    fs::write(folder.join("s3.json"), json!({"identities": [identity]}).to_string())
        .expect("writing its users");
    let others = [
        "master.port",
        "volume.port",
        "filer.port",
        "master.port.grpc",
        "volume.port.grpc",
        "filer.port.grpc",
        "s3.port.grpc",
    ];
    let ports = others.map(|_| Port::free());
    let program = Program::new(weed)
        .current_dir(folder)
        .args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
        ])
        .args(["-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.minFreeSpace=100MiB"])
        .args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"])
        .args([
            "-s3",
            "-s3.config=s3.json",
            "-s3.port.iceberg=0",
            &format!("-s3.port={}", address.port()),
        ])
        .args(
            others
                .iter()
                .zip(&ports)
                .map(|(flag, port)| format!("-{flag}={}", port.address.port())),
        );
    (program, ports.into())
}
