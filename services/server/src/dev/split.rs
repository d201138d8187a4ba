//! `dev --split`: each service in a process of its own, with only its own role and certificate.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    io,
    net::SocketAddr,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use nix::sys::signal::Signal;
use qpc_dev_folder::{Folder, certificates, folder};
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal,
    config::{SETTINGS, Secret, Sources},
    database,
};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

use super::{
    POLL,
    ports::Ports,
    supervisor::{Program, Supervisor},
};

const START_TIMEOUT: Duration = Duration::from_secs(60);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Time past `shutdown_timeout` for a service to send its last traces.
const FLUSH_TIME: Duration = Duration::from_secs(5);

/// Those that are called come before their callers, and the supervisor stops them in reverse.
const STAGES: [&[Service]; 2] = [
    &[Service::KeyTransparency, Service::Cache, Service::Auth, Service::Delivery],
    &[Service::Federation, Service::Gateway],
];

/// Starts the services and waits until all are ready.
pub(super) async fn start(
    supervisor: &mut Supervisor,
    folder: &Folder,
    sources: &Sources,
    config: &Config,
    ports: &Ports,
) -> Result<(), Fatal> {
    for stage in STAGES {
        let stage: Vec<_> = stage
            .iter()
            .copied()
            .filter(|&it| it != Service::Federation || config.federates())
            .collect();
        for &service in &stage {
            let settings = own_settings(service, folder, config, ports)?;
            supervisor.start(program(
                supervisor.executable(),
                service,
                sources,
                config,
                settings,
            ))?;
        }
        for &service in &stage {
            wait_until_ready(supervisor, service, ports.metrics(service)).await?;
        }
    }
    let addresses = BTreeMap::from(Service::ALL.map(|service| {
        (
            service.name(),
            json!({"listen": ports.listen(service), "metrics": ports.metrics(service)}),
        )
    }));
    Ok(folder::write(&folder.join("run/addresses.json"), &format!("{:#}\n", json!(addresses)))?)
}

/// The settings that the stack decides for `service`, by key. A secret goes as its file if it has one.
fn own_settings(
    service: Service,
    folder: &Folder,
    config: &Config,
    ports: &Ports,
) -> Result<BTreeMap<String, String>, Fatal> {
    let key = |service: Service, name| format!("{}.{name}", service.name().replace('-', "_"));
    let text = |path: &Path| path.to_string_lossy().into_owned();
    let secret = |key: &str, secret: &Secret| match secret.file() {
        Some(path) => (format!("{key}_file"), text(path)),
        None => (key.to_owned(), secret.to_text().to_string()),
    };
    let (authority, pair) = certificates::internal(folder, service)?;
    let mut settings = BTreeMap::from([
        ("domain".to_owned(), config.domain.to_string()),
        ("metrics.listen".to_owned(), ports.metrics(service).to_string()),
        ("key_transparency.http_listen".to_owned(), ports.directory_http().to_string()),
        ("cache.http_listen".to_owned(), ports.cache_http().to_string()),
        ("federation.enabled".to_owned(), config.federates().to_string()),
        ("internal.ca".to_owned(), text(&authority)),
        ("internal.cert".to_owned(), text(&pair.certificate)),
        ("internal.key".to_owned(), text(&pair.key)),
    ]);
    for any in Service::ALL {
        settings.insert(Config::listen_key(any), ports.listen(any).to_string());
    }
    for other in Service::BEHIND_GATEWAY {
        settings.insert(key(other, "address"), ports.listen(other).to_string());
    }
    if service == Service::Gateway {
        settings.extend(config.tls.cert.as_deref().map(|path| ("tls.cert".into(), text(path))));
        settings.extend(config.tls.key.as_deref().map(|path| ("tls.key".into(), text(path))));
    } else {
        let url = database::service_url(config, service)?;
        settings.extend([secret(&key(service, "database_url"), &url)]);
    }
    if matches!(service, Service::Auth | Service::KeyTransparency | Service::Federation) {
        settings.extend([secret("db_key", &config.db_key)]);
    }
    if service == Service::Cache {
        settings.insert("data_dir".into(), text(folder.path()));
        let secret = config.cache.s3_secret_key.as_ref();
        settings
            .extend(secret.map(|secret| ("cache.s3_secret_key".into(), secret.expose().into())));
    }
    if service == Service::Federation {
        let own = &config.federation;
        settings.extend(own.listen.map(|at| ("federation.listen".into(), at.to_string())));
        settings.extend(
            own.public_address
                .as_ref()
                .map(|at| ("federation.public_address".into(), at.to_string())),
        );
    }
    if service == Service::Auth {
        settings.extend([secret("auth.token", &config.auth.token)]);
    }
    Ok(settings)
}

/// Passes on the stack's file, variables and flags, with `own` laid over them.
fn program(
    executable: &Path,
    service: Service,
    sources: &Sources,
    config: &Config,
    own: BTreeMap<String, String>,
) -> Program {
    let mut command = vec![executable.into(), OsString::from(service.name())];
    if let Some(file) = &sources.file {
        command.extend(["--config".into(), file.into()]);
    }
    let mut variables: Vec<_> =
        env::vars_os().filter(|(name, _)| !name.as_encoded_bytes().starts_with(b"QPC_")).collect();
    for setting in SETTINGS {
        let name = setting.variable();
        if let Some(path) = own.get(&format!("{}_file", setting.key)) {
            variables.push((format!("{name}_FILE").into(), path.into()));
            continue;
        }
        let given = || sources.flags.get(setting.key).or(sources.variables.get(&name));
        match own.get(setting.key).or_else(|| given().filter(|_| !setting.secret)) {
            Some(value) => variables.push((name.into(), value.into())),
            // An empty variable would leave the file's secret in force. A flag does not.
            None if setting.secret && sources.file.is_some() => {
                command.push(format!("--{}=/dev/null", setting.flag()).into());
            }
            None => {}
        }
    }
    Program {
        name: service.name(),
        command,
        variables,
        account: None,
        log: None,
        leftover: None,
        stop: Signal::SIGTERM,
        grace: config.shutdown_timeout + FLUSH_TIME,
        abort: Signal::SIGKILL,
    }
}

async fn wait_until_ready(
    supervisor: &mut Supervisor,
    service: Service,
    metrics: SocketAddr,
) -> Result<(), Fatal> {
    let give_up = Instant::now() + START_TIMEOUT;
    while !matches!(timeout(PROBE_TIMEOUT, is_ready(metrics)).await, Ok(Ok(true))) {
        if let Some((name, status)) = supervisor.exited() {
            let text = format!("{name} did not start ({status}); its own error is above");
            return Err(match status.code() {
                Some(2) => Fatal::Config(text),
                Some(4) => Fatal::Unreachable(text),
                _ => anyhow!(text).into(),
            });
        }
        if Instant::now() > give_up {
            return Err(anyhow!("{service} is not ready after a minute; see its log above").into());
        }
        sleep(POLL).await;
    }
    Ok(())
}

async fn is_ready(metrics: SocketAddr) -> io::Result<bool> {
    let mut stream = TcpStream::connect(metrics).await?;
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
    let mut status = [0; b"HTTP/1.0 200".len()];
    stream.read_exact(&mut status).await?;
    Ok(status.ends_with(b" 200"))
}
