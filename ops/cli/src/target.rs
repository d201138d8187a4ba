//! Finds the server to work on.

use std::{fs, path::Path, time::Duration};

use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources},
    database::{Schema, connect_as_operator},
};
use sqlx::PgConnection;

use crate::args::Target;

impl Target {
    /// A connection to the tables of `schema`, for transactions only.
    pub(crate) async fn database(&self, schema: Schema) -> Result<PgConnection, Fatal> {
        let Some(folder) = &self.data_dir else {
            let config = Sources::of_environment(self.config.clone())?.load()?;
            return connect_as_operator(&config, schema).await;
        };
        connect_as_operator(&of_dev_stack(folder)?, schema).await.map_err(|error| match error {
            Fatal::Unreachable(_) => Fatal::Unreachable(format!(
                "the stack in {0} is not running; start it with `qpc-server dev --data-dir {0}`",
                folder.display()
            )),
            error => error,
        })
    }
}

/// The variables are ignored, since they may be another stack's.
fn of_dev_stack(folder: &Path) -> Result<Config, Fatal> {
    let path = folder.join("env");
    let unusable = |cause: &dyn std::fmt::Display| {
        Fatal::Config(format!(
            "cannot use {}: {cause}; give --data-dir the folder of a `qpc-server dev` that has started",
            path.display()
        ))
    };
    let text = fs::read_to_string(&path).map_err(|error| unusable(&error))?;
    let url = text
        .lines()
        .find_map(|line| line.strip_prefix("export QPC_DATABASE_URL='")?.strip_suffix('\''));
    let mut config = Config::default();
    config.database.url =
        Some(Secret::new(url.ok_or_else(|| unusable(&"it has no QPC_DATABASE_URL"))?));
    config.database.startup_timeout = Duration::from_secs(1);
    Ok(config)
}
