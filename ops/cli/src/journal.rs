//! `audit`: the log of what operators did, which every command that changes something writes to.

use std::env;

use nix::unistd::{User, gethostname, getuid};
use qpc_auth::{SCHEMA, journal};
use qpc_runtime::{Fatal, Fault};
use serde_json::json;

use crate::{
    output::{Output, time, warn},
    site::Site,
};

const NAME_CHARS: usize = 200;

/// For a change that has been made, so a failure here is only a warning. `action` is the command,
/// such as `keys rotate`.
pub(crate) async fn record(site: &Site, action: &str, subject: &str) {
    let write = async {
        let database = &mut site.database(SCHEMA).await?;
        Ok::<_, Fatal>(
            journal::record(database, &operator(), action, subject).await.map_err(Fault::from)?,
        )
    };
    if let Err(error) = write.await {
        warn(&format!("this is done, but is missing from the audit log: {error}"));
    }
}

pub(crate) async fn show(site: &Site, out: Output, last: u32) -> Result<(), Fatal> {
    let entries =
        journal::latest(&mut site.database(SCHEMA).await?, last).await.map_err(Fault::from)?;
    let row = |entry: journal::Entry| json!({"at": time(entry.at), "operator": entry.operator, "action": entry.action, "subject": entry.subject});
    out.table(&entries.into_iter().map(row).collect::<Vec<_>>())
}

/// `QPC_OPERATOR`, or else the user behind any `sudo`, and the machine.
pub(crate) fn operator() -> String {
    let variable = |name| env::var(name).ok().filter(|text| !text.trim().is_empty());
    let name = variable("QPC_OPERATOR").unwrap_or_else(|| {
        let user = variable("SUDO_USER").or_else(|| Some(User::from_uid(getuid()).ok()??.name));
        let host = gethostname().unwrap_or_default();
        format!("{}@{}", user.unwrap_or_else(|| getuid().to_string()), host.display())
    });
    name.chars().take(NAME_CHARS).collect()
}
