//! Decides which secrets are missing, and makes them.

use std::collections::BTreeMap;

use anyhow::{Context as _, anyhow};
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal,
    config::{HostPort, Secret},
    database::service_url,
};
use qpc_tls::{Authority, Facts, Pem, parse_certificates};
use url::Url;

use crate::{
    args::InitOptions,
    output::warn,
    part::{AUTHORITY, CERTIFICATE, Files, KEY, PASSWORD, Part},
};

/// Where secrets are kept.
pub(crate) trait Store {
    /// Whether `part` is for `init` to create.
    fn wants(&self, part: Part) -> bool;

    /// Words for a person, such as "the Secret chat-tls".
    fn place(&self, part: Part) -> String;

    /// The place of a note that `part` has been created before, if the store keeps such notes.
    fn note_of(&self, _part: Part) -> Option<String> {
        None
    }

    /// A part that is there must be whole.
    async fn read(&self, part: Part) -> Result<Option<Files>, Fatal>;

    /// Fails if it exists.
    async fn create(&self, part: Part, files: &Files) -> Result<(), Fatal>;
}

pub(super) struct Wishes {
    /// The names in the gateway's certificate.
    pub(super) hosts: Vec<String>,
    pub(super) database: Database,
    /// Whether clients may be left with a CA that no longer serves.
    pub(super) new_ca: bool,
}

impl Wishes {
    pub(super) fn new(hosts: Vec<String>, database: Database, options: &InitOptions) -> Self {
        Self { hosts, database, new_ca: options.new_ca }
    }
}

pub(super) enum Database {
    /// It will be set up with a password that is generated here.
    New(HostPort),
    /// The owner's URL.
    Given(Secret),
    /// The services derive their roles themselves.
    NotNeeded,
}

/// What is there, and what would complete it. Nothing is written until all has been decided.
pub(super) struct Plan {
    pub(super) kept: BTreeMap<Part, Files>,
    pub(super) missing: BTreeMap<Part, Files>,
}

impl Plan {
    pub(super) async fn make(store: &impl Store, wishes: &Wishes) -> Result<Self, Fatal> {
        let mut plan = Self { kept: BTreeMap::new(), missing: BTreeMap::new() };
        // Backwards, so that what another `init` is writing never looks like a part that was lost.
        for part in Part::all().rev().filter(|&part| store.wants(part)) {
            plan.kept.extend(store.read(part).await?.map(|files| (part, files)));
        }
        for part in Part::all().filter(|&part| store.wants(part)) {
            if plan.kept.contains_key(&part) {
                plan.check_kept(store, part, wishes)?;
            } else if plan.is_needed(store, part) {
                plan.refuse_if_lost(store, part, wishes)?;
                let files = plan.generate(part, wishes)?;
                plan.missing.insert(part, files);
            }
        }
        if wishes.new_ca && !plan.missing.contains_key(&Part::TlsAuthority) {
            return Err(Fatal::Config(
                "--new-ca overwrites nothing; first delete both tls-ca and tls, or leave it out"
                    .into(),
            ));
        }
        Ok(plan)
    }

    /// A CA may be kept offline for as long as it has nothing to issue.
    fn is_needed(&self, store: &impl Store, part: Part) -> bool {
        let is_missing = |leaf: Part| store.wants(leaf) && !self.kept.contains_key(&leaf);
        match part {
            Part::TlsAuthority => is_missing(Part::Tls),
            Part::InternalAuthority => Service::ALL.map(Part::Internal).into_iter().any(is_missing),
            _ => true,
        }
    }

    /// A new one would not fit what was made with the old.
    fn refuse_if_lost(&self, store: &impl Store, part: Part, wishes: &Wishes) -> Result<(), Fatal> {
        let (harm, advice) = match part {
            Part::DbKey => (
                "a new key cannot open the database's secrets",
                "to start afresh, delete the database and all generated secrets",
            ),
            Part::Database => (
                "PostgreSQL would not know a new password",
                "for a database that is new and empty, delete every service's URL too",
            ),
            Part::TlsAuthority if !wishes.new_ca => (
                "no client would trust a new CA",
                "run `qpc-ops init --new-ca`, and give every client the new ca.crt",
            ),
            Part::InternalAuthority => (
                "the services would not trust a new CA",
                "delete every service's certificate too, and restart them all",
            ),
            _ => return Ok(()),
        };
        let shows_it = |later: &&Part| match part {
            Part::InternalAuthority => matches!(later, Part::Internal(_)),
            _ => matches!(later, Part::Role(_)),
        };
        let later = self.kept.keys().find(shows_it).map(|&later| store.place(later));
        let Some(later) = later.or_else(|| store.note_of(part)) else { return Ok(()) };
        let lost = store.place(part);
        Err(anyhow!("{lost} is missing, but {later} shows an earlier set-up, and {harm}; restore it, or else {advice}").into())
    }

    fn check_kept(&self, store: &impl Store, part: Part, wishes: &Wishes) -> Result<(), Fatal> {
        let kept = Secret::from_text(self.kept[&part][part.files()[0]].expose());
        let kept = kept.expose();
        match part {
            Part::Role(service) if !is_same_database(kept, self.role_url(service, wishes)?.expose()) => Err(anyhow!(
                "{} names another database than the owner's URL does; delete it and each other service's, run this again, and restart the services",
                store.place(part)
            )
            .into()),
            Part::Database if matches!(&wishes.database, Database::Given(url) if url.expose() != kept.trim()) => {
                warn(&format!("{} has another URL than the one given, and stays; edit it to change the database", store.place(part)));
                Ok(())
            }
            Part::Tls => {
                let facts = parse_certificates(kept.as_bytes()).and_then(|chain| Facts::of(chain.first()?));
                if let Some(host) = wishes.hosts.iter().find(|host| !facts.as_ref().is_some_and(|it| it.covers(host))) {
                    warn(&format!("{} is not for {host}; delete it and run this again, to get a new one under the same CA", store.place(part)));
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn generate(&self, part: Part, wishes: &Wishes) -> Result<Files, Fatal> {
        let only = |value: Secret| Files::from([(part.files()[0], value)]);
        let authority =
            |name: &str| Authority::generate(name).map(|it| pair(it.pem())).context("making a CA");
        Ok(match part {
            Part::DbKey | Part::SignUp | Part::Grafana => only(Secret::random()),
            Part::Database => match &wishes.database {
                Database::New(place) => {
                    let password = Secret::random();
                    let mut files = only(Secret::new(format!(
                        "postgres://qpc:{}@{place}/qpc",
                        password.expose()
                    )));
                    files.insert(PASSWORD, password);
                    files
                }
                _ => only(self.owner_url(wishes)?.clone()),
            },
            Part::DatabaseAuthority => return Err(anyhow!("{part} is not generated").into()),
            Part::Role(service) => only(self.role_url(service, wishes)?),
            Part::TlsAuthority => authority("quicprochat gateway CA")?,
            Part::InternalAuthority => authority("quicprochat internal CA")?,
            Part::Tls => self.issue(Part::TlsAuthority, &wishes.hosts)?,
            Part::Internal(service) => {
                self.issue(Part::InternalAuthority, &[service.certificate_name()])?
            }
        })
    }

    fn get(&self, part: Part, file: &str) -> Option<&Secret> {
        self.kept.get(&part).or(self.missing.get(&part))?.get(file)
    }

    fn owner_url<'a>(&'a self, wishes: &'a Wishes) -> Result<&'a Secret, Fatal> {
        let url = match &wishes.database {
            Database::Given(url) => Some(url),
            _ => self.get(Part::Database, "url"),
        };
        url.ok_or_else(|| Fatal::Config("no database is set; give QPC_DATABASE_URL as postgres://OWNER:PASSWORD@HOST/DATABASE".into()))
    }

    /// With a random password, so that it says nothing about the owner's or the database key.
    fn role_url(&self, service: Service, wishes: &Wishes) -> Result<Secret, Fatal> {
        let mut config = Config { db_key: Secret::random(), ..Config::default() };
        let owner = Secret::from_text(self.owner_url(wishes)?.expose());
        config.database.url = Some(owner.retired());
        service_url(&config, service)
    }

    fn issue(&self, authority: Part, names: &[String]) -> Result<Files, Fatal> {
        let file = |name| {
            self.get(authority, name)
                .map(|it| it.expose().to_owned())
                .with_context(|| format!("there is no {authority} to issue a certificate"))
        };
        let pem = Pem { certificate: file(CERTIFICATE)?, key: file(KEY)?.into() };
        let authority = Authority::from_pem(pem)
            .with_context(|| format!("the {authority} is damaged; restore it"))?;
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let mut files =
            pair(&authority.issue(&names).map_err(|error| Fatal::Config(error.to_string()))?);
        files.insert(AUTHORITY, Secret::new(&authority.pem().certificate));
        Ok(files)
    }
}

fn pair(pem: &Pem) -> Files {
    Files::from([
        (CERTIFICATE, Secret::new(&pem.certificate)),
        (KEY, Secret::new(pem.key.as_str())),
    ])
}

/// Whether two URLs differ only in who logs in.
pub(crate) fn is_same_database(one: &str, other: &str) -> bool {
    let place = |text: &str| {
        let url = Url::parse(text.trim()).ok()?;
        let parameters: BTreeMap<_, _> = url
            .query_pairs()
            .into_owned()
            .filter(|(name, _)| name != "user" && name != "password")
            .collect();
        Some((
            url.host_str().map(str::to_owned),
            url.port().unwrap_or(5432),
            url.path().to_owned(),
            parameters,
        ))
    };
    place(one).is_some_and(|one| Some(one) == place(other))
}
