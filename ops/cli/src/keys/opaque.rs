//! What is special about `opaque`: only its owner's password can move a record to a new key.

use qpc_auth::keys::{accounts_under, count_passwords};
use qpc_rpc::Service;
use qpc_runtime::{Fatal, Fault};

use super::{
    Kind, keyring,
    outcome::{Retired, Version},
    server::Server,
};
use crate::{consent, output::warn};

/// The most that a question names.
const NAMED: usize = 20;

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    let mut versions = keyring::list(server, Kind::Opaque).await?;
    let counts = count_passwords(server.database(Service::Auth).await?).await;
    let mut counts = counts.map_err(Fault::from)?;
    for version in &mut versions {
        let own = counts.extract_if(.., |(number, _)| *number == version.number);
        version.accounts = Some(own.map(|(_, count)| count).sum());
    }
    let stranded: i64 = counts.iter().map(|(_, count)| count).sum();
    if stranded > 0 {
        warn(&format!(
            "accounts whose password is under an opaque key that was retired: {stranded}"
        ));
    }
    Ok(versions)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let previous =
        Retired::among(Kind::Opaque, &keyring::list(server, Kind::Opaque).await?)?.versions;
    let remaining = async |server: &mut Server| {
        let database = server.database(Service::Auth).await?;
        Ok::<_, Fatal>(accounts_under(database, &previous).await.map_err(Fault::from)?)
    };
    let before = remaining(server).await?;
    if !before.is_empty() && !server.options.dry_run {
        let mut names = Vec::from_iter(before.iter().take(NAMED).map(|(address, _)| &address[..]));
        names.extend((before.len() > NAMED).then_some("and more, which --dry-run lists"));
        let what = format!(
            "this ends the password of {} of the accounts, whose owners are then locked out of any new device: {}",
            before.len(),
            names.join(", ")
        );
        consent::require(server.options.yes, &what)?;
    }
    let mut retired = keyring::retire(server, Kind::Opaque).await?;
    // Some may have moved while the question was open.
    let after = remaining(server).await?;
    retired.notes.extend(after.iter().map(|(address, can_recover)| {
        let way = if *can_recover { "has a recovery key" } else { "has no recovery key" };
        format!("locked out: {address}, who {way}")
    }));
    retired.locked_out = Some(after.into_iter().map(|(address, _)| address).collect());
    Ok(retired)
}
