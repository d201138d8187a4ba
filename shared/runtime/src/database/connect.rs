//! Works out each role's URL, and makes the first connection.

use std::time::{Duration, Instant};

use qpc_keyring::Key;
use qpc_rpc::Service;
use sqlx::{ConnectOptions, Connection, PgConnection, postgres::PgConnectOptions};
use url::Url;

use super::{migrate::schema_name, pooler, primary::Primary};
use crate::{Config, Fatal, config::Secret, error::is_outage};

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);

/// What sqlx takes from a URL's query, with any hyphens left out. It ignores the rest.
const PARAMETERS: [&str; 14] = [
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "sslca",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "statementcachecapacity",
    "user",
];

/// The URL of `service`'s role: its own setting if that is given. Otherwise the owner's, with the
/// role `DATABASE_SCHEMA` and a password derived from the owner's password and the database key.
/// While either of those has other versions, so does this.
pub fn service_url(config: &Config, service: Service) -> Result<Secret, Fatal> {
    let setting = format!("QPC_{}_DATABASE_URL", schema_name(service).to_ascii_uppercase());
    if let Some(own) = config.own_database_url(service) {
        return parse(own.expose(), &setting).map(|_| own.clone());
    }
    let (owner, db_key) = (owner(config)?, &config.db_key);
    let pairs = owner.versions().flat_map(|url| db_key.versions().map(move |key| (url, key)));
    pairs.skip(1).try_fold(derive(owner.expose(), db_key.expose(), service)?, |all, (url, key)| {
        Ok(all.with_previous(derive(url, key, service)?.expose()))
    })
}

fn derive(owner: &str, db_key: &str, service: Service) -> Result<Secret, Fatal> {
    let mut url = parse(owner, "QPC_DATABASE_URL")?;
    let options = options(&url, service.name())?;
    // Roles belong to the cluster, which several deployments may share. A name has 63 bytes.
    let database =
        options.get_database().filter(|name| !name.is_empty()).unwrap_or(options.get_username());
    let prefix: String = database
        .chars()
        .take(46)
        .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
        .collect();
    let role = format!("{prefix}_{}", schema_name(service));
    let key = Key::derive(db_key.as_bytes(), "qpc role passwords v1");
    let password = hex::encode(key.tag(&[password(&url).as_bytes(), role.as_bytes()]));

    let replaced = |name: &str| ["user", "password", "dbname"].contains(&name);
    let kept: Vec<_> = url.query_pairs().into_owned().filter(|(name, _)| !replaced(name)).collect();
    url.set_query(None);
    // A path would decode a percent sign, drop a tab, or resolve dots.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if !database.is_empty() && database.bytes().all(is_plain) {
        url.set_path(database);
    } else {
        url.query_pairs_mut().append_pair("dbname", database);
    }
    url.query_pairs_mut().extend_pairs(kept);
    // A URL with no host, as for a Unix socket, has no place for a user but its query.
    if url.set_username(&role).and(url.set_password(Some(&password))).is_err() {
        url.query_pairs_mut().append_pair("user", &role).append_pair("password", &password);
    }
    Ok(Secret::new(url.as_str().trim_end_matches('?')))
}

/// The owner's URL.
pub(super) fn owner(config: &Config) -> Result<&Secret, Fatal> {
    let unset = || {
        Fatal::Config("no database is set; give QPC_DATABASE_URL as postgres://USER:PASSWORD@HOST/DATABASE, or try `qpc-server dev`".into())
    };
    let url = config.database.url.as_ref().ok_or_else(unset)?;
    parse(url.expose(), "QPC_DATABASE_URL").map(|_| url)
}

pub(super) fn role_url(config: &Config, service: Service) -> Result<Url, Fatal> {
    parse(service_url(config, service)?.expose(), "the database URL")
}

pub(super) fn password(url: &Url) -> String {
    let in_query =
        url.query_pairs().find(|(name, _)| name == "password").map(|(_, value)| value.into_owned());
    in_query.unwrap_or_else(|| {
        percent_encoding::percent_decode_str(url.password().unwrap_or_default())
            .decode_utf8_lossy()
            .into_owned()
    })
}

pub(super) fn options(url: &Url, name: &str) -> Result<PgConnectOptions, Fatal> {
    let options = PgConnectOptions::from_url(url)
        .map_err(|error| Fatal::Config(format!("the database URL is not valid: {error}")))?;
    for (parameter, _) in
        url.query_pairs().filter(|(parameter, _)| !parameter.starts_with("options["))
    {
        if !PARAMETERS.contains(&&*parameter.replace('-', "")) {
            tracing::warn!(%parameter, "the database URL has a parameter that is ignored");
        }
    }
    // PgBouncer refuses `extra_float_digits`, which only shapes floats that are sent as text.
    Ok(options
        .extra_float_digits(None)
        .application_name(&format!("qpc-{name}"))
        .disable_statement_logging())
}

/// The options of whichever version of `url` PostgreSQL lets in, or else of the current one.
pub(super) async fn accepted_options(
    config: &Config,
    url: &Secret,
    name: &str,
) -> Result<PgConnectOptions, Fatal> {
    let of = |version: &str| options(&parse(version, "the database URL")?, name);
    if url.versions().count() > 1 {
        for version in url.versions() {
            let options = of(version)?;
            match connect(config, &options).await {
                Ok(connection) => {
                    let _ = connection.close().await;
                    return Ok(options);
                }
                Err(Fatal::Config(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    of(url.expose())
}

/// Waits out a database that is still starting or failing over, for `database.startup_timeout`.
///
/// The connection may lead to a pooler, so it is for transactions and raw SQL only.
pub(super) async fn connect(
    config: &Config,
    options: &PgConnectOptions,
) -> Result<PgConnection, Fatal> {
    let place = format!("{}:{}", options.get_host(), options.get_port());
    let give_up = Instant::now() + config.database.startup_timeout;
    let options = pooler::without_named_statements(options.clone());
    let mut said = false;
    loop {
        let attempt = async {
            let mut connection = options.connect().await?;
            Primary::default().check(&mut connection).await.map(|()| connection)
        };
        let cause = match tokio::time::timeout(ATTEMPT_TIMEOUT, attempt).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) if is_outage(&error) && !pooler::is_refusal(&error) => error.to_string(),
            Ok(Err(error)) => {
                let role = options.get_username();
                return Err(Fatal::Config(format!(
                    "the database at {place} refused the role {role}: {error}; check its URL, and that `qpc-server migrate` has run"
                )));
            }
            Err(_) => "no answer".to_owned(),
        };
        if Instant::now() >= give_up {
            return Err(Fatal::Unreachable(format!(
                "cannot reach the database at {place}: {cause}; check that PostgreSQL is running and that its URL is right"
            )));
        }
        if !std::mem::replace(&mut said, true) {
            tracing::warn!(database = place, error = cause, "waiting for the database");
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub(super) fn parse(url: &str, setting: &str) -> Result<Url, Fatal> {
    Url::parse(url.trim()).ok().filter(|url| ["postgres", "postgresql"].contains(&url.scheme())).ok_or_else(|| {
        Fatal::Config(format!("{setting} is not a URL like postgres://USER:PASSWORD@HOST/DATABASE; percent-encode signs in the password"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(owner: &str, key: &str, service: Service) -> Url {
        let mut config = Config { db_key: Secret::new(key), ..Config::default() };
        config.database.url = Some(Secret::new(owner));
        role_url(&config, service).unwrap()
    }

    #[test]
    fn a_role_keeps_the_owners_database_and_options_but_not_its_password() {
        for owner in [
            "postgres://own:s%40cret@db.example/chat?sslmode=require",
            "postgres:///chat?host=/run/pg&user=own&password=s@cret&sslmode=require",
        ] {
            assert_eq!(password(&Url::parse(owner).unwrap()), "s@cret");
            let url = role(owner, "key", Service::KeyTransparency);
            let options = options(&url, "test").unwrap();
            assert_eq!(
                (options.get_username(), options.get_database()),
                ("chat_key_transparency", Some("chat"))
            );
            assert!(
                url.as_str().contains("sslmode=require") && !url.as_str().contains("cret"),
                "{url}"
            );
        }
    }

    #[test]
    fn a_roles_password_depends_on_the_role_the_key_and_the_owners_password() {
        let passwords = [
            ("a", "key", Service::Auth),
            ("a", "key", Service::Delivery),
            ("a", "other", Service::Auth),
            ("b", "key", Service::Auth),
        ]
        .map(|(owner, key, service)| {
            password(&role(&format!("postgres://own:{owner}@db.example/chat"), key, service))
        });
        assert_eq!(passwords.iter().collect::<std::collections::BTreeSet<_>>().len(), 4);
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_role_reaches_the_owners_database_under_its_own_name_and_password() {
        let samples = [
            "postgres://own:s%40cret@db.example:5433/chat%20room?sslmode=require",
            "postgresql:///chat?host=/run/pg&user=own&password=s@cret",
            "postgres://own:secret@[::1]?dbname=chat",
        ];
        qpc_fuzz::fuzz_text("database-url", &samples, |text| {
            let mut config = Config::default();
            config.database.url = Some(Secret::new(text));
            let Ok(url) = role_url(&config, Service::Auth) else { return false };
            let owner = options(&parse(text, "test").unwrap(), "test").unwrap();
            let role = options(&url, "test").unwrap();
            let place = |it: &PgConnectOptions| {
                (it.get_host().to_owned(), it.get_port(), it.get_socket().cloned())
            };
            assert_eq!(place(&role), place(&owner));
            assert_eq!(
                role.get_database(),
                owner.get_database().filter(|name| !name.is_empty()).or(Some(owner.get_username()))
            );
            assert!(role.get_username().ends_with("_auth") && role.get_username().len() <= 63);
            assert_eq!(hex::decode(password(&url)).unwrap().len(), 32);
            true
        });
    }
}
