//! Checks that settings fit together, and that they are fit for production.

use qpc_rpc::Service;
use qpc_tls::Identity;

use super::Config;
use crate::{Fatal, database, grpc::InternalTls, telemetry};

/// The sign-up token of a development stack.
pub const DEV_TOKEN: &str = "devtoken";

const MIN_DB_KEY_BYTES: usize = 16;
const MAX_SIZE_LIMIT: u64 = 64 << 20;

impl Config {
    /// Reports everything that would stop `services` from starting in one process, short of
    /// opening a socket.
    pub fn check(&self, services: &[Service]) -> Result<(), Fatal> {
        let mut mistakes = Vec::new();
        let mut note = |outcome: Result<(), Fatal>| {
            mistakes.extend(outcome.err().map(|error| error.to_string()))
        };
        note(self.check_token(services));
        note(self.check_db_key(services));
        if services.contains(&Service::Gateway) {
            note(self.check_certificate());
        }
        note(self.check_limits());
        note(telemetry::log_filter(self).map(drop));
        if let [service] = services {
            note(InternalTls::read(self, *service).map(drop));
        }
        for &service in services.iter().filter(|&&service| service != Service::Gateway) {
            note(database::service_url(self, service).map(drop));
        }
        mistakes.dedup();
        if mistakes.is_empty() { Ok(()) } else { Err(Fatal::Config(mistakes.join("\n"))) }
    }

    fn check_token(&self, services: &[Service]) -> Result<(), Fatal> {
        let token = &self.auth.token;
        if !services.contains(&Service::Auth) {
            Ok(())
        } else if token.is_empty() {
            mistake("QPC_AUTH_TOKEN is empty; set the token that signing up requires")
        } else if self.production && token.expose().trim() == DEV_TOKEN {
            mistake(
                "production refuses the sign-up token devtoken; set QPC_AUTH_TOKEN to a secret of your own",
            )
        } else {
            Ok(())
        }
    }

    fn check_db_key(&self, services: &[Service]) -> Result<(), Fatal> {
        let holds_secrets = services
            .iter()
            .any(|service| matches!(service, Service::Auth | Service::KeyTransparency));
        if self.production && holds_secrets && self.db_key.is_empty() {
            return mistake(
                "production needs QPC_DB_KEY; make one with `openssl rand -hex 32` and keep it safe",
            );
        }
        Ok(())
    }

    /// Settings that work, but that the operator should hear about.
    pub fn warnings(&self, services: &[Service]) -> Vec<&'static str> {
        let auth = services.contains(&Service::Auth);
        [
            (auth && self.auth.token.expose() == DEV_TOKEN && !self.gateway.listen.ip().is_loopback(), "anyone can sign up with the token devtoken; set QPC_AUTH_TOKEN"),
            (auth && self.db_key.expose().len() < MIN_DB_KEY_BYTES, "QPC_DB_KEY is empty or short enough to guess, so a database dump gives away the server's keys"),
        ]
        .into_iter()
        .filter_map(|(applies, warning)| applies.then_some(warning))
        .collect()
    }

    fn check_certificate(&self) -> Result<(), Fatal> {
        match (&self.tls.cert, &self.tls.key) {
            (Some(certificate), Some(key)) => Ok(Identity::read(certificate, key).map(drop)?),
            (None, None) if !self.production => Ok(()),
            (None, None) => {
                mistake("production generates no certificate; set QPC_TLS_CERT and QPC_TLS_KEY")
            }
            _ => mistake("a certificate needs its key; set both QPC_TLS_CERT and QPC_TLS_KEY"),
        }
    }

    fn check_limits(&self) -> Result<(), Fatal> {
        let limits = &self.limits;
        let largest =
            limits.message_size.0.max(limits.commit_size.0).max(limits.key_package_size.0);
        if largest > MAX_SIZE_LIMIT {
            mistake("`limits.message_size`, `commit_size` and `key_package_size` are at most 64MiB")
        } else if self.gateway.buffer_size.0 < 4 * largest {
            mistake(
                "`gateway.buffer_size` must be at least four times the largest size under `limits`",
            )
        } else if self.auth.stamp_bits > qpc_identity::stamp::MAX_BITS {
            mistake("`auth.stamp_bits` is at most 32")
        } else if limits.account_devices > 100 {
            mistake("`limits.account_devices` is at most 100")
        } else {
            Ok(())
        }
    }
}

fn mistake(text: &str) -> Result<(), Fatal> {
    Err(Fatal::Config(text.to_owned()))
}
