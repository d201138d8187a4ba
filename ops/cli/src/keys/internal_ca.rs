//! `internal-ca`: the CA between services, and each one's certificate.

use qpc_rpc::Service;
use qpc_runtime::{
    Fatal,
    keys::{Held, INTERNAL_CERTIFICATE, mark},
};
use qpc_tls::{Certificate, Facts};

use super::{
    Kind::InternalCa,
    authority::{Hierarchy, Issuer},
    ledger::Ledger,
    outcome::{Retired, Rotated, Version, unfinished},
    pair::Pair,
    server::Server,
};
use crate::{
    part::{CERTIFICATE, Part},
    site::Kind,
};

const IN_MEMORY: &str =
    "Services that share a process use a CA that is made in memory at each start.";

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    let services = services(server).await?;
    if services.is_empty() {
        return Ok(Vec::new());
    }
    let roots = hierarchy(&services).roots(server).await?;
    Ok(ledger(server, &roots).await?.versions())
}

pub(super) async fn rotate(server: &mut Server) -> Result<Rotated, Fatal> {
    let services = services(server).await?;
    if services.is_empty() {
        require_no_foreign_ca(server)?;
        return Ok(Rotated { notes: vec![IN_MEMORY.into()], ..Rotated::default() });
    }
    let hierarchy = hierarchy(&services);
    let place = writable(server, &hierarchy)?;
    let roots = hierarchy.roots(server).await?;
    let mut ledger = ledger(server, &roots).await?;
    let issuer =
        hierarchy.staged(server).await?.map_or_else(|| Issuer::generate("internal"), Ok)?;
    let next = ledger.number_for(&mark(&issuer.root))?;
    let note = "The old CA is trusted too, until `qpc-ops keys retire internal-ca`.";
    let mut rotated = Rotated::new(next, Some(place), note);
    if matches!(&server.site.kind, Kind::Dev { folder, .. } if !folder.join("run/addresses.json").exists())
    {
        rotated.notes.push(format!("These files are for --split. {IN_MEMORY}"));
    }
    if server.options.dry_run {
        return Ok(rotated);
    }

    ledger.stage(server, next, &mark(&issuer.root)).await?;
    let roots = hierarchy.stage(server, &issuer).await?;
    settle(server, &format!("version {next} is staged"), &services, &roots).await?;
    let mut wanted = Vec::new();
    for &service in &services {
        let (part, old) =
            (Part::Internal(service), Pair::read(server, Part::Internal(service)).await?);
        let (old, new) = match old {
            Some(done) if issuer.has_issued(&done) => (None, done),
            old => (old, issuer.issue(&[service.certificate_name()])?),
        };
        new.replace(server, part, old.as_ref()).await?;
        wanted.push((service, Held::only(INTERNAL_CERTIFICATE, mark(&new.leaf))));
    }
    server.settle("every service has a new certificate", &wanted).await?;
    // This change also has each service leave the connections that it made to an old certificate.
    let roots = hierarchy.switch(server, &issuer).await?;
    settle(server, &format!("version {next} is switched to"), &services, &roots).await?;
    ledger.promote(server).await?;
    hierarchy.finish(server).await?;
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let services = services(server).await?;
    if services.is_empty() {
        return require_no_foreign_ca(server).map(|()| Retired::default());
    }
    let hierarchy = hierarchy(&services);
    let roots = hierarchy.roots(server).await?;
    let ledger = ledger(server, &roots).await?;
    let retired = Retired::among(InternalCa, &ledger.versions())?;
    if hierarchy.staged(server).await?.is_some() {
        return Err(unfinished(InternalCa));
    }
    let is_due = roots.len() > 1 || !retired.versions.is_empty();
    let Some(root) = roots.first().filter(|_| is_due) else { return Ok(retired) };
    writable(server, &hierarchy)?;
    for &part in &hierarchy.leaves {
        if Pair::read(server, part).await?.is_some_and(|it| !qpc_tls::has_issued(root, &it.leaf)) {
            return Err(Fatal::Config(format!(
                "{} is not from the current CA, and would be refused; run `qpc-ops keys rotate internal-ca` first",
                server.vault().place(part, CERTIFICATE)
            )));
        }
    }
    if server.options.dry_run {
        return Ok(retired);
    }
    hierarchy.retire(server, root).await?;
    settle(server, "only the current version is trusted", &services, &roots[..1]).await?;
    ledger.retire(server).await?;
    server.record().await;
    Ok(retired)
}

/// Those that have a certificate here. A `dev` stack may be started split at any time.
async fn services(server: &Server) -> Result<Vec<Service>, Fatal> {
    let mut services = Vec::new();
    for service in Service::ALL {
        if matches!(server.site.kind, Kind::Dev { .. })
            || server.vault().read(Part::Internal(service), CERTIFICATE).await?.is_some()
        {
            services.push(service);
        }
    }
    Ok(services)
}

fn hierarchy(services: &[Service]) -> Hierarchy {
    let leaves = services.iter().copied().map(Part::Internal).collect();
    Hierarchy { authority: Part::InternalAuthority, leaves }
}

/// Gives the CA's place.
fn writable(server: &Server, hierarchy: &Hierarchy) -> Result<String, Fatal> {
    for &leaf in &hierarchy.leaves {
        server.vault().writable(leaf, &server.options)?;
    }
    server.vault().writable(hierarchy.authority, &server.options)
}

fn require_no_foreign_ca(server: &Server) -> Result<(), Fatal> {
    let Some(path) = &server.config().internal.ca else { return Ok(()) };
    Err(Fatal::Config(format!(
        "{} is not from `qpc-ops init`; add the new root to it, replace each service's certificate, and take the old root out. The services follow their files",
        path.display()
    )))
}

async fn ledger(server: &mut Server, roots: &[Certificate]) -> Result<Ledger, Fatal> {
    let made_at = roots.first().and_then(Facts::of).map(|facts| facts.issued_at());
    let mark = roots.first().map(|root| mark(root)).unwrap_or_default();
    Ledger::read(server, InternalCa, &mark, made_at).await
}

async fn settle(
    server: &mut Server,
    step: &str,
    services: &[Service],
    roots: &[Certificate],
) -> Result<(), Fatal> {
    let wanted = services.iter().map(|&service| (service, Held::of_roots(roots)));
    server.settle(step, &Vec::from_iter(wanted)).await
}
