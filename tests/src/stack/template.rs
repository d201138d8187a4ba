//! An empty PostgreSQL cluster that new stacks copy, since `initdb` takes longer than most tests.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use serde_json::Value;
use sqlx::{Connection, PgConnection};

use super::{Stack, StackBuilder};
use crate::{Program, eventually};

impl StackBuilder {
    /// A folder's domain is fixed by its first start, and only [`StackBuilder::domain`] allows for that.
    pub(super) fn fits_template(&self) -> bool {
        let config = self.config.iter().map(|(_, text)| String::from_utf8_lossy(text));
        let mut words = (self.arguments.iter().map(|argument| argument.to_string_lossy()))
            .chain(self.variables.iter().map(|(name, _)| name.into()))
            .chain(config);
        self.folder.is_none() && !words.any(|word| word.to_lowercase().contains("domain"))
    }
}

/// Makes `folder` that of a stack which was stopped before it had made its database.
pub(super) async fn copy_to(folder: &Path, domain: Option<&str>) {
    copy(&template().await, folder).await;
    if let Some(domain) = domain {
        let path = folder.join("state.json");
        let mut state: Value =
            serde_json::from_slice(&fs::read(&path).expect("the template's state")).expect("JSON");
        state["domain"] = domain.into();
        fs::write(path, state.to_string()).expect("writing the state");
    }
}

/// Beside the binaries, and made anew whenever the server has been built again.
async fn template() -> PathBuf {
    let server = Program::built("qpc-server");
    let template =
        std::env::current_exe().expect("the test's path").with_file_name("qpc-stack-template");
    let turn = File::create(template.with_extension("lock")).expect("a lock file");
    eventually("another test to make the template", async || turn.try_lock().is_ok()).await;
    let changed = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    if changed(&template.join("state.json")) > changed(&server) {
        return template;
    }

    let mut stack = Stack::builder().prepare();
    stack.pooler_port = None;
    stack.restart().await;
    let postgres =
        stack.owner_url().strip_suffix("qpc").expect("the database's name").to_owned() + "postgres";
    let mut owner = PgConnection::connect(&postgres).await.expect("a connection as the owner");
    sqlx::raw_sql("DROP DATABASE qpc WITH (FORCE)")
        .execute(&mut owner)
        .await
        .expect("dropping the database");
    stack.stop().await.ok();

    let _ = fs::remove_dir_all(&template);
    fs::create_dir(&template).expect("the template's folder");
    copy(&stack.dir.join("postgres"), &template.join("postgres")).await;
    let mut state = stack.json("state.json");
    state["ports"] = Value::Null;
    fs::write(template.join("state.json"), state.to_string()).expect("writing the template");
    template
}

pub(super) async fn copy(from: &Path, to: &Path) {
    Program::new("cp").arg("-Rp").args([from, to]).run().await.ok();
}
