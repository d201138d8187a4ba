//! `drill`: runs the commands on runbooks' pages against a live server, while two accounts chat.

mod page;
mod shell;
mod traffic;

use std::{
    cell::Cell,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use qpc_runtime::{Fatal, termination};
use qpc_tls::Trust;
use serde_json::json;

use self::{
    page::{Deployment, Page},
    traffic::Traffic,
};
use crate::{
    args::{Route, Target, lifetime},
    consent,
    guests::Guests,
    journal,
    output::{Output, plain, warn},
    site::Site,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Pages of ops/runbooks, or your own. They run in this order
    #[arg(required = true, value_name = "PAGE")]
    pages: Vec<PathBuf>,
    /// Whose blocks of commands to take [default: by the target; never compose]
    #[arg(long)]
    deployment: Option<Deployment>,
    /// The pages stop the server, so a message may wait in its outbox. It must still arrive
    #[arg(long)]
    allow_outage: bool,
    /// How long messages may take to arrive after a page
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = lifetime)]
    timeout: Duration,
    /// Only print the commands
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    route: Route,
}

struct Drill<'a> {
    target: &'a Target,
    out: Output,
    options: &'a Options,
    deployment: Deployment,
}

pub(crate) async fn run(target: &Target, out: Output, options: &Options) -> Result<(), Fatal> {
    let deployment = options.deployment.unwrap_or(match target {
        Target { data_dir: Some(_), .. } => Deployment::Dev,
        Target { release: Some(_), .. } => Deployment::Kubernetes,
        _ => Deployment::Package,
    });
    let pages = options.pages.iter().map(|path| Page::read(path, deployment));
    let pages: Vec<_> = pages.collect::<Result<_, _>>()?;
    if options.dry_run {
        return pages.iter().try_for_each(|page| show(out, page));
    }
    let site = Site::open(target).await?;
    let what = format!(
        "this runs the pages' commands for real on {}, and they may replace its keys or its data",
        site.config.domain
    );
    consent::require(options.yes, &what)?;

    let (drill, mut guests) = (Drill { target, out, options, deployment }, Guests::new()?);
    let outcome = tokio::select! {
        outcome = drill.run(&site, &mut guests, &pages) => outcome,
        () = termination()? => Err(anyhow!("interrupted").into()),
    };
    let cleaned = guests.burn(options.timeout).await;
    if let (Err(_), Err(error)) = (&outcome, &cleaned) {
        warn(&error.to_string());
    }
    outcome.and(cleaned)?;
    // The pages may have changed the database's passwords. Compose's is out of reach from here.
    if deployment != Deployment::Compose {
        let names: Vec<_> = pages.iter().map(|page| page.path.display().to_string()).collect();
        journal::record(&Site::open(target).await?, "drill", &names.join(" ")).await;
    }
    Ok(())
}

impl Drill<'_> {
    async fn run(&self, site: &Site, guests: &mut Guests, pages: &[Page]) -> Result<(), Fatal> {
        let mut entrance = site.entrance(&self.options.route).await?;
        // A pin would not outlast a new certificate.
        if self.options.route.ca_cert.is_none()
            && let authority @ Trust::Certificates(_) = site.clients_trust().await?
        {
            entrance.server = entrance.server.with_trust(authority);
        }
        let (token, [first, last]) = (site.sign_up_token().await?, entrance.both_ways());
        let clients = [guests.sign_up(first, &token).await?, guests.sign_up(last, &token).await?];
        let mut traffic = Traffic::between(clients);
        traffic.exchange().await?;
        for page in pages {
            self.run_page(page, &mut traffic).await?;
        }
        Ok(())
    }

    async fn run_page(&self, page: &Page, traffic: &mut Traffic) -> Result<(), Fatal> {
        let (started, before, is_over) = (Instant::now(), traffic.sent(), Cell::new(false));
        // A page is never cut short for the traffic's sake, since half of one may leave the server down.
        let (commands, chat) = tokio::join!(
            async {
                let outcome = shell::run(page, self.target, self.deployment).await;
                is_over.set(true);
                outcome
            },
            async {
                while !is_over.get() {
                    traffic.exchange().await?;
                }
                traffic.exchange().await
            }
        );
        commands.and(chat)?;
        let path = page.path.display().to_string();
        match tokio::time::timeout(self.options.timeout, traffic.settle()).await {
            Ok(outcome) => outcome?,
            Err(_) => {
                return Err(anyhow!(
                    "{path}: the server has not recovered in time; {} messages have not arrived",
                    traffic.missing()
                )
                .into());
            }
        }
        let (queued, cause) = traffic.queued.take().unwrap_or_default();
        if queued > 0 && !self.options.allow_outage {
            return Err(anyhow!("{path}: {queued} sends failed at first ({cause}); if the page stops the server, give --allow-outage").into());
        }
        let (sent, restores) = (traffic.sent() - before, std::mem::take(&mut traffic.restores));
        let seconds = started.elapsed().as_secs();
        self.out.one(
            &json!({"page": path, "status": "ok", "seconds": seconds, "messages": sent, "queued": queued, "restores": restores}),
            &format!("ok  {}: {seconds} s; all {sent} messages arrived once, and {queued} had to wait", plain(&path)),
        )
    }
}

fn show(out: Output, page: &Page) -> Result<(), Fatal> {
    let lines: Vec<_> = page.script.lines().filter(|line| !line.is_empty()).collect();
    let path = page.path.display().to_string();
    let text: Vec<_> = lines.iter().copied().map(plain).collect();
    out.one(
        &json!({"page": path, "commands": lines}),
        &format!("# {}\n{}", plain(&path), text.join("\n")),
    )
}
