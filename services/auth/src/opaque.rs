//! The server's side of OPAQUE, under the keys of kind `opaque`.

use anyhow::{Context as _, anyhow};
use bytes::Bytes;
use opaque_ke::{
    CredentialFinalization, CredentialRequest, RegistrationRequest, RegistrationUpload,
    ServerLogin, ServerLoginParameters, ServerRegistration, ServerSetup,
};
use qpc_identity::{
    Address,
    opaque::{CONTEXT, Suite, identifiers},
};
use qpc_keyring::Key;
use qpc_runtime::{
    Context, Fatal, Fault,
    database::{Keyring, PgPool},
    keys::OPAQUE,
};
use qpc_wire::{ErrorCode, WireError, pb};
use rand::rngs::OsRng;
use tokio::sync::watch;
use zeroize::Zeroizing;

pub(crate) struct OpaqueKeys(watch::Sender<Keyring<OpaqueKey>>);

/// An OPAQUE registration record, sealed under the version of the key that it was made with.
pub(crate) struct PasswordFile {
    pub(crate) version: u32,
    pub(crate) sealed: Vec<u8>,
}

/// The server's answer to KE1.
pub(crate) struct Challenge {
    pub(crate) ke2: Bytes,
    /// Whoever reads this can finish the login without the password.
    pub(crate) state: Zeroizing<Vec<u8>>,
}

struct OpaqueKey {
    setup: ServerSetup<Suite>,
    sealing: Key,
}

impl OpaqueKeys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        read(context, pool).await.map(watch::Sender::new).map(Self)
    }

    pub(crate) async fn reload(&self, context: &Context, pool: &PgPool) -> Result<(), Fatal> {
        self.0.send_replace(read(context, pool).await?);
        context.hold(self.0.borrow().held(OPAQUE));
        Ok(())
    }

    pub(crate) fn is_outdated(&self, file: &PasswordFile) -> bool {
        file.version < self.0.borrow().current().0
    }

    pub(crate) fn start_registration(
        &self,
        address: &Address,
        request: &[u8],
    ) -> Result<pb::StartRegistrationResponse, WireError> {
        let keyring = self.0.borrow();
        let (opaque_version, key) = keyring.current();
        let started = RegistrationRequest::deserialize(request)
            .and_then(|request| ServerRegistration::start(&key.setup, request, bytes(address)))
            .map_err(|_| malformed("registration request"))?;
        let opaque = Bytes::copy_from_slice(&started.message.serialize());
        Ok(pb::StartRegistrationResponse { opaque, opaque_version, tombstone: Bytes::new() })
    }

    pub(crate) fn finish_registration(
        &self,
        address: &Address,
        version: u32,
        upload: &[u8],
    ) -> Result<PasswordFile, WireError> {
        let keyring = self.0.borrow();
        let key = keyring.version(version).ok_or_else(|| {
            let message = format!("the server has no OPAQUE key of version {version}; start again");
            WireError::new(ErrorCode::Stale, message)
        })?;
        let upload = RegistrationUpload::<Suite>::deserialize(upload)
            .map_err(|_| malformed("registration record"))?;
        let file = ServerRegistration::finish(upload).serialize();
        Ok(PasswordFile { version, sealed: key.sealing.seal(bytes(address), &file) })
    }

    /// With no file, or one whose key is gone, the challenge is a decoy that no password meets. It
    /// is under the oldest key, or else a rotation would change the answer for unknown names alone.
    pub(crate) fn start_login(
        &self,
        address: &Address,
        file: Option<&PasswordFile>,
        ke1: &[u8],
    ) -> Result<Challenge, Fault> {
        let ke1 = CredentialRequest::deserialize(ke1).map_err(|_| malformed("login request"))?;
        let keyring = self.0.borrow();
        let (key, registration) =
            match file.and_then(|file| Some((keyring.version(file.version)?, file))) {
                Some((key, file)) => (key, Some(key.open(address, file)?)),
                None => (keyring.oldest().1, None),
            };
        let started = ServerLogin::start(
            &mut OsRng,
            &key.setup,
            registration,
            ke1,
            bytes(address),
            parameters(address),
        )
        .map_err(|_| malformed("login request"))?;
        Ok(Challenge {
            ke2: Bytes::copy_from_slice(&started.message.serialize()),
            state: Zeroizing::new(started.state.serialize().to_vec()),
        })
    }
}

pub(crate) fn generate() -> Vec<u8> {
    ServerSetup::<Suite>::new(&mut OsRng).serialize().to_vec()
}

async fn read(context: &Context, pool: &PgPool) -> Result<Keyring<OpaqueKey>, Fatal> {
    let parse = |bytes: &[u8]| {
        let setup = ServerSetup::deserialize(bytes).ok()?;
        Some(OpaqueKey { setup, sealing: Key::derive(bytes, "qpc password file v1") })
    };
    Keyring::load(context, pool, OPAQUE, generate, parse).await
}

/// Whether `ke3` meets the challenge that left `state`.
pub(crate) fn proves_password(address: &Address, state: &[u8], ke3: &[u8]) -> bool {
    let finish = |login: ServerLogin<Suite>| {
        login.finish(CredentialFinalization::deserialize(ke3)?, parameters(address))
    };
    ServerLogin::deserialize(state).and_then(finish).is_ok()
}

impl OpaqueKey {
    fn open(
        &self,
        address: &Address,
        file: &PasswordFile,
    ) -> anyhow::Result<ServerRegistration<Suite>> {
        let opened = self.sealing.open(bytes(address), &file.sealed);
        ServerRegistration::deserialize(&opened.context("a password file does not open")?)
            .map_err(|_| anyhow!("a password file is malformed"))
    }
}

fn parameters(address: &Address) -> ServerLoginParameters<'static, '_> {
    ServerLoginParameters { context: Some(CONTEXT), identifiers: identifiers(address) }
}

fn bytes(address: &Address) -> &[u8] {
    address.as_str().as_bytes()
}

fn malformed(what: &str) -> WireError {
    WireError::bad_request(format!("the OPAQUE {what} is malformed"))
}
