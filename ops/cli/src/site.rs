//! The server that a command works on, wherever it runs.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use qpc_dev_folder::env;
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources},
    database::{Schema, connect_as_operator},
};
use sqlx::PgConnection;

use crate::{args::Target, kubernetes::Release};

/// Its length follows the services, so that no backup can miss a new one.
pub(crate) const SCHEMAS: [Schema; Service::BEHIND_GATEWAY.len()] = [
    qpc_auth::SCHEMA,
    qpc_delivery::SCHEMA,
    qpc_key_transparency::SCHEMA,
    qpc_cache::SCHEMA,
    qpc_federation::SCHEMA,
];

pub(crate) struct Site {
    /// As much of the server's configuration as is known without asking for a secret.
    pub(crate) config: Config,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Dev { folder: PathBuf, env: BTreeMap<String, String> },
    Configured(Sources),
    Release(Box<Release>),
}

impl Site {
    pub(crate) async fn open(target: &Target) -> Result<Self, Fatal> {
        if let Some(folder) = &target.data_dir {
            Self::of_dev_stack(folder)
        } else if let Some(release) = Release::find(target).await? {
            let config = Config { domain: release.domain()?, ..Config::default() };
            Ok(Self { config, kind: Kind::Release(release.into()) })
        } else {
            let sources = Sources::of_environment(target.config.clone())?;
            Ok(Self { config: sources.load()?, kind: Kind::Configured(sources) })
        }
    }

    /// A connection to the tables of `schema`, for transactions only.
    pub(crate) async fn database(&self, schema: Schema) -> Result<PgConnection, Fatal> {
        match &self.kind {
            Kind::Configured(_) => connect_as_operator(&self.config, schema).await,
            Kind::Release(release) => release.database(schema).await,
            Kind::Dev { folder, .. } => {
                connect_as_operator(&self.config, schema).await.map_err(|error| match error {
                    Fatal::Unreachable(_) => Fatal::Unreachable(not_running(folder)),
                    error => error,
                })
            }
        }
    }

    /// The variables are ignored, since they may be another stack's.
    fn of_dev_stack(folder: &Path) -> Result<Self, Fatal> {
        let unusable = |cause: &dyn std::fmt::Display| {
            Fatal::Config(format!(
                "cannot use {}: {cause}; give --data-dir the folder of a `qpc-server dev` that has started",
                folder.join(env::FILE).display()
            ))
        };
        let env = env::read(folder).map_err(|error| unusable(&error))?;
        let get = |name: &str| env.get(name).ok_or_else(|| unusable(&format!("it has no {name}")));
        let mut config = Config { data_dir: folder.into(), ..Config::default() };
        config.database.url = Some(Secret::new(get("QPC_DATABASE_URL")?));
        config.database.startup_timeout = Duration::from_secs(1);
        config.auth.token = Secret::new(get("QPC_AUTH_TOKEN")?);
        config.gateway.listen = get("QPC_SERVER")?.parse().map_err(|error| unusable(&error))?;
        config.tls.cert = Some(get("QPC_CA_CERT")?.into());
        Ok(Self { config, kind: Kind::Dev { folder: folder.into(), env } })
    }
}

pub(crate) fn not_running(folder: &Path) -> String {
    format!(
        "the stack in {0} is not running; start it with `qpc-server dev --data-dir {0}`",
        folder.display()
    )
}
