//! `tls`: the certificate that clients see. A home remembers whom it trusts, so the CA stays unless
//! the operator asks for another.

use std::{
    fs,
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use anyhow::anyhow;
use qpc_rpc::Service;
use qpc_runtime::{
    Fatal,
    keys::{Held, TLS, mark},
};
use qpc_tls::{Facts, Identity, has_issued};
use zeroize::Zeroizing;

use super::{
    Kind::Tls,
    authority::{Hierarchy, Issuer},
    ledger::Ledger,
    outcome::{CURRENT, Retired, Rotated, STAGED, Version, unfinished},
    pair::Pair,
    server::Server,
};
use crate::{
    output::warn,
    part::{AUTHORITY, CERTIFICATE, Part},
    site::Kind,
};

const PINS: &str = "A client that pins the certificate itself must be given the new one, or better the CA, as --ca-cert.";

/// Where the new certificate comes from, if not from the CA that issued the old.
#[derive(clap::Args)]
#[command(next_help_heading = "For tls")]
pub(crate) struct Source {
    /// Serve this certificate or chain, such as a public CA's
    #[arg(long, value_name = "FILE", requires = "key", conflicts_with = "new_ca")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Replace the CA too, as after a leak. No client connects until it has the new ca.crt
    #[arg(long)]
    new_ca: bool,
    /// Only add the new CA to ca.crt, so that clients can be given that before the switch
    #[arg(long, requires = "new_ca")]
    stage_only: bool,
}

impl Source {
    pub(super) fn check(&self, is_tls: bool) -> Result<(), Fatal> {
        if !is_tls && (self.cert.is_some() || self.new_ca) {
            return Err(Fatal::Config(
                "--cert and --new-ca are for the kind tls; leave them out".into(),
            ));
        }
        Ok(())
    }
}

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    match Pair::read(server, Part::Tls).await {
        Ok(Some(pair)) => Ok(ledger(server, &pair).await?.versions()),
        Ok(None) => Ok(Vec::new()),
        Err(error) => {
            warn(&format!("tls is left out: {error}"));
            Ok(Vec::new())
        }
    }
}

pub(super) async fn rotate(server: &mut Server, source: &Source) -> Result<Rotated, Fatal> {
    let place = server.vault().writable(Part::Tls, &server.options)?;
    let old = served(server).await?;
    let mut ledger = ledger(server, &old).await?;
    let (hierarchy, names) =
        (hierarchy(), Facts::of(&old.leaf).map(|it| it.names).unwrap_or_default());
    let (staged, trusted) =
        (hierarchy.staged(server).await?, server.vault().place(Part::Tls, AUTHORITY));
    let is_switched = ledger.has(STAGED, &mark(&old.leaf));

    let (new, new_ca, note) = if source.new_ca {
        server.vault().writable(Part::TlsAuthority, &server.options)?;
        let issuer = staged.map_or_else(|| Issuer::generate("gateway"), Ok)?;
        let new =
            if issuer.has_issued(&old) { served(server).await? } else { issuer.issue(&names)? };
        (
            new,
            Some(issuer),
            format!("Every client needs {trusted} as --ca-cert, by another channel."),
        )
    } else if staged.is_some() {
        return Err(Fatal::Config("a new CA is staged; give --new-ca to switch to it".into()));
    } else if let (Some(certificate), Some(key)) = (&source.cert, &source.key) {
        let new = given(certificate, key, &names)?;
        if ledger.has(CURRENT, &mark(&new.leaf)) {
            return Err(anyhow!(
                "{} is the certificate in use; give a new one",
                certificate.display()
            )
            .into());
        }
        let roots = hierarchy.roots(server).await?;
        let is_foreign = !roots.is_empty() && !roots.iter().any(|root| has_issued(root, &new.leaf));
        if is_foreign && matches!(server.site.kind, Kind::Dev { .. }) {
            return Err(Fatal::Config(format!(
                "{} is not from the stack's CA; start `dev` with it as `tls.cert`",
                certificate.display()
            )));
        }
        let note = match is_foreign {
            true => format!(
                "It is not from the CA in {trusted}, so a client that trusts only that needs another --ca-cert."
            ),
            false => "Clients that trust its CA go on as they are.".into(),
        };
        (new, None, note)
    } else {
        let issuer = hierarchy.issuer(server).await?.filter(|issuer| issuer.has_issued(&old));
        let issuer = issuer.ok_or_else(|| {
            Fatal::Config(format!(
                "the key of the CA that issued {place} is not here; put it back, or give a certificate from it with --cert and --key, or give --new-ca"
            ))
        })?;
        let new = if is_switched { served(server).await? } else { issuer.issue(&names)? };
        (new, None, format!("Clients that trust the CA in {trusted} go on as they are."))
    };
    let next = ledger.number_for(&mark(&new.leaf))?;
    let mut rotated = Rotated::new(next, Some(place), &note);
    if source.stage_only {
        (rotated.is_only_staged, rotated.place) = (true, Some(trusted));
        rotated.notes.push("Once they have it, run `qpc-ops keys rotate tls --new-ca`.".into());
    } else {
        rotated.notes.push(PINS.into());
    }
    if server.options.dry_run {
        return Ok(rotated);
    }

    ledger.stage(server, next, &mark(&new.leaf)).await?;
    if let Some(issuer) = &new_ca {
        hierarchy.stage(server, issuer).await?;
    }
    if source.stage_only {
        server.record().await;
        return Ok(rotated);
    }
    new.replace(server, Part::Tls, Some(&old)).await?;
    let wanted = [(Service::Gateway, Held::only(TLS, mark(&new.leaf)))];
    server.settle(&format!("version {next} is switched to"), &wanted).await?;
    if let Some(issuer) = &new_ca {
        hierarchy.switch(server, issuer).await?;
    }
    ledger.promote(server).await?;
    if new_ca.is_some() {
        hierarchy.finish(server).await?;
    }
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let (pair, hierarchy) = (served(server).await?, hierarchy());
    let ledger = ledger(server, &pair).await?;
    let mut retired = Retired::among(Tls, &ledger.versions())?;
    if hierarchy.staged(server).await?.is_some() {
        return Err(unfinished(Tls));
    }
    let roots = hierarchy.roots(server).await?;
    let issuer = hierarchy.issuer(server).await?.filter(|issuer| issuer.has_issued(&pair));
    if let Some(issuer) = issuer.filter(|_| roots.len() > 1) {
        server.vault().writable(Part::Tls, &server.options)?;
        let trusted = server.vault().place(Part::Tls, AUTHORITY);
        retired.notes.push(format!("A client refuses the old CA once it has {trusted} again."));
        if !server.options.dry_run {
            hierarchy.retire(server, &issuer.root).await?;
            server.record().await;
        }
    } else if !retired.versions.is_empty() {
        let note = "Clients check no revocation, so they accept the old certificate until it expires. After a leak, use `qpc-ops keys rotate tls --new-ca`.";
        retired.notes.push(note.into());
    }
    if !server.options.dry_run {
        ledger.retire(server).await?;
    }
    Ok(retired)
}

fn hierarchy() -> Hierarchy {
    Hierarchy { authority: Part::TlsAuthority, leaves: vec![Part::Tls] }
}

async fn served(server: &Server) -> Result<Pair, Fatal> {
    Pair::read(server, Part::Tls).await?.ok_or_else(|| {
        let place = server.vault().place(Part::Tls, CERTIFICATE);
        Fatal::Config(format!(
            "{place} or its key is missing; check `tls.cert` and `tls.key`, or run `qpc-ops init`"
        ))
    })
}

async fn ledger(server: &mut Server, served: &Pair) -> Result<Ledger, Fatal> {
    let made_at = Facts::of(&served.leaf).map(|facts| facts.issued_at());
    Ledger::read(server, Tls, &mark(&served.leaf), made_at).await
}

/// Refuses what every client would. `names` are those of the certificate in use.
fn given(certificate: &Path, key: &Path, names: &[String]) -> Result<Pair, Fatal> {
    Identity::read(certificate, key)?;
    let read = |path: &Path| {
        let bytes = fs::read(path).map(Zeroizing::new);
        bytes.map_err(|error| Fatal::Config(format!("cannot read {}: {error}", path.display())))
    };
    let pair = Pair::parse((certificate, &read(certificate)?), (key, &read(key)?))?;
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
    let flaw = match Facts::of(&pair.leaf) {
        Some(facts) if facts.expires_at < now => "has expired".into(),
        Some(facts) if facts.starts_at > now => "is not valid yet".into(),
        Some(facts) if !names.is_empty() && !names.iter().any(|name| facts.covers(name)) => {
            format!("is for none of {}", names.join(", "))
        }
        _ => return Ok(pair),
    };
    Err(Fatal::Config(format!("{} {flaw}; give one that clients accept", certificate.display())))
}
