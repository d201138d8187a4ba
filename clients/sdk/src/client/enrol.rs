//! Signing up, and logging in on a new home or an old one.
//!
//! A device's keys reach the disk before the server hears of them. So a full disk costs no name,
//! and when an answer is lost, the same command picks up where it stopped.

use qpc_identity::{AccountKey, Address, DeviceKey, Password, Record, RecoveryCode};
use qpc_wire::{ErrorCode, pb};

use super::{
    Client, RECORD_TRIES,
    keys::log_in_by_recovery,
    lock,
    opaque::{Login, Registration, log_in},
    stamp,
};
use crate::{
    Durability, Error, Home, HomeKey, Result, Server,
    device::{ListKey, Profile},
    link::Link,
    mls::Identity,
    store::{Cipher, Txn},
};

impl Client {
    /// Creates the account `name`, with this home as its first device. Where sign-up is open, a
    /// missing token costs some seconds of work.
    pub async fn register(
        home: Home,
        server: Server,
        name: &str,
        password: &Password,
        sign_up_token: &str,
    ) -> Result<Self> {
        let _alone = home.lock().await?;
        if home.has_account().await? {
            return Err(Error::HomeInUse);
        }
        let enrolment = Enrolment::start(home, server, name, password).await?;
        let key = match enrolment.register(sign_up_token).await {
            // The name may be taken by our own earlier try, whose answer was lost.
            Err(taken)
                if taken.code() == Some(ErrorCode::NameTaken) && enrolment.earlier.is_some() =>
            {
                enrolment.add_device(Way::Password).await.map(|(keys, _)| keys).map_err(
                    |error| {
                        if matches!(error, Error::WrongCredentials) { taken } else { error }
                    },
                )?
            }
            outcome => outcome?,
        };
        enrolment.finish(key).await
    }

    /// Signs in as `name`. A new home becomes one more device, and joins the account's
    /// conversations from here on.
    pub async fn login(
        home: Home,
        server: Server,
        name: &str,
        password: &Password,
    ) -> Result<Self> {
        let _alone = home.lock().await?;
        let enrolled = home.has_account().await?;
        let enrolment = Enrolment::start(home, server, name, password).await?;
        let (key, login) = match &enrolment.earlier {
            Some(((key, held), _)) if enrolled => {
                let (login, _) = log_in(&enrolment.link, &enrolment.address, password).await?;
                let current = login.account_key.clone();
                if current.public() != held.public() {
                    enrolment.home.wrap_keys(password, key, &current).await?;
                }
                ((key.clone(), current), login)
            }
            None if enrolled => {
                return Err(enrolment
                    .home
                    .unlock(password)
                    .await
                    .err()
                    .unwrap_or(Error::HomeInUse));
            }
            _ => enrolment.add_device(Way::Password).await?,
        };
        let client = enrolment.finish(key).await?;
        client.move_password(login, password).await;
        Ok(client)
    }

    /// Signs in as `name` on a new home, with the recovery key, and makes `password` the account's.
    /// The account keeps its key, its contacts' trust and its conversations. Unless `alone`, it also
    /// keeps its other devices.
    ///
    /// If it is cut short, the same call finishes it.
    pub async fn recover(
        home: Home,
        server: Server,
        name: &str,
        code: &RecoveryCode,
        password: &Password,
        alone: bool,
    ) -> Result<Self> {
        let _lock = home.lock().await?;
        let enrolled = home.has_account().await?;
        let enrolment = Enrolment::start(home, server, name, password).await?;
        if enrolled && enrolment.earlier.is_none() {
            return Err(Error::HomeInUse);
        }
        let ((key, account_key), login) =
            enrolment.add_device(Way::Recovery { code, alone }).await?;
        let (client, is_new) = enrolment.open(&key).await?;
        let done = "the device is added, but the account may still have its old password".into();
        client
            .set_password(login, password)
            .await
            .map_err(|cause| Error::Unfinished { done, cause: cause.into() })?;
        client.first_sync(account_key, is_new).await?;
        Ok(client)
    }

    /// With the account key at hand, it also reads the names of groups that invited only the
    /// account's other devices.
    pub(super) async fn first_sync(&self, account_key: AccountKey, is_new: bool) -> Result<()> {
        // This pins the directory's keys, and checks that it shows the key that we hold.
        self.prove(self.address().clone()).await?;
        self.with(|device| device.want_missing_notes()).await?;
        *lock(&self.0.account_key) = Some(account_key);
        let outcome = self.sync_within(None, !is_new).await;
        *lock(&self.0.account_key) = None;
        outcome
    }
}

type Keys = (HomeKey, AccountKey);

/// What a new device shows to be let in.
#[derive(Clone, Copy)]
enum Way<'a> {
    Password,
    Recovery { code: &'a RecoveryCode, alone: bool },
}

struct Enrolment {
    home: Home,
    server: Server,
    link: Link,
    address: Address,
    password: Password,
    /// The device that the home holds for this name and password, if any.
    earlier: Option<(Keys, Identity)>,
}

impl Enrolment {
    async fn start(home: Home, server: Server, name: &str, password: &Password) -> Result<Self> {
        // A bad name is refused without the server, for which any domain will do.
        Address::from_input(name, &"localhost".parse()?)?;
        let link = Link::new(&server);
        let domain = link.session().await?.domain.clone();
        let address = Address::from_input(name, &domain)?;
        if address.domain() != domain {
            return Err(Error::Input(format!(
                "this server holds the accounts of {domain}, not {address}; check the server's address"
            )));
        }
        let earlier = match home.unwrap_keys(password).await {
            Ok(key) => {
                let cipher = Cipher::new(&key.0.0);
                let me = home
                    .with(move |storage| {
                        Txn::run(storage, &cipher, Durability::Ordered, Profile::identity)
                    })
                    .await?;
                (me.address == address).then_some((key, me))
            }
            Err(Error::NoAccount | Error::WrongHomePassword) => None,
            Err(error) => return Err(error),
        };
        Ok(Self { home, server, link, address, password: password.clone(), earlier })
    }

    async fn register(&self, sign_up_token: &str) -> Result<Keys> {
        let (registration, opaque) = Registration::start(&self.address, &self.password)?;
        let sign_up_token = sign_up_token.to_owned();
        let mut request = pb::StartRegistrationRequest {
            address: self.address.to_string(),
            sign_up_token: sign_up_token.clone(),
            opaque,
            stamp: None,
        };
        let answer = match self.link.call(None, &request).await {
            Err(error) if error.code() == Some(ErrorCode::BadSignUpToken) => {
                // Where sign-up is closed, the first refusal says more, as of an invitation that has expired.
                let first = |next: Error| if next.code() == error.code() { error } else { next };
                request.stamp = Some(stamp::mint(&self.link, &self.address).await.map_err(first)?);
                self.link.call(None, &request).await?
            }
            outcome => outcome?,
        };

        let account_key = AccountKey::generate();
        let (opaque, wrapped_account_key) =
            registration.finish(&answer.opaque, &account_key).await?;
        let me = Identity { address: self.address.clone(), key: DeviceKey::generate() };
        let record = if answer.tombstone.is_empty() {
            Record::first(self.address.clone(), &account_key, me.key.public())
        } else {
            let tombstone = Record::parse(&answer.tombstone).ok();
            let tombstone =
                tombstone.filter(|last| last.is_burned() && *last.address() == self.address);
            tombstone
                .ok_or_else(|| Error::protocol("the name's tombstone is not one"))?
                .restarted(&account_key, me.key.public())
        };
        let key = self.save(&account_key, me, &record).await?;
        let request = pb::FinishRegistrationRequest {
            sign_up_token,
            opaque,
            opaque_version: answer.opaque_version,
            wrapped_account_key,
            record: record.as_bytes().clone(),
            stamp: request.stamp,
        };
        self.link.call(None, &request).await?;
        Ok(key)
    }

    async fn add_device(&self, way: Way<'_>) -> Result<(Keys, Login)> {
        let mut me = match &self.earlier {
            Some((_, me)) => me.clone(),
            None => Identity { address: self.address.clone(), key: DeviceKey::generate() },
        };
        let (enrolled, mut tries) = (self.home.has_account().await?, 1);
        loop {
            let (login, alone) = match way {
                Way::Password => {
                    (log_in(&self.link, &self.address, &self.password).await?.0, false)
                }
                Way::Recovery { code, alone } => {
                    (log_in_by_recovery(&self.link, &self.address, code).await?, alone)
                }
            };
            let Login { account_key, record, grant, .. } = &login;
            if record.revoked().contains(&me.key.public()) {
                me.key = DeviceKey::generate();
            }
            let is_listed = record.devices().contains(&me.key.public());
            let keys = match &self.earlier {
                Some(((key, _), _)) if enrolled && is_listed => (key.clone(), account_key.clone()),
                _ => self.save(account_key, me.clone(), record).await?,
            };
            let devices = match (alone, is_listed) {
                (true, _) => vec![me.key.public()],
                (false, true) => record.devices().into(),
                (false, false) => [record.devices(), &[me.key.public()]].concat(),
            };
            // Even a record that the server has is sent, since the answer waits for the directory.
            let next = if devices == record.devices() {
                record.clone()
            } else {
                record.next(account_key, devices)
            };
            let (grant, record) = (grant.clone(), next.as_bytes().clone());
            let outcome = if alone {
                let request = pb::UpdateAccountRequest { grant, record, ..Default::default() };
                self.link.call(None, &request).await.map(drop)
            } else {
                self.link.call(None, &pb::AddDeviceRequest { grant, record }).await.map(drop)
            };
            match outcome {
                Err(error) if error.code() == Some(ErrorCode::Stale) && tries < RECORD_TRIES => {
                    tries += 1
                }
                outcome => return outcome.map(|()| (keys, login)),
            }
        }
    }

    async fn save(&self, account_key: &AccountKey, me: Identity, record: &Record) -> Result<Keys> {
        let (record, list_key) = (record.clone(), ListKey::of(account_key));
        self.home
            .create(&self.password, account_key, move |txn| {
                Profile::create(txn, &me, &record, &list_key)
            })
            .await
            .map(|key| (key, account_key.clone()))
    }

    async fn finish(self, (key, account_key): Keys) -> Result<Client> {
        let (client, is_new) = self.open(&key).await?;
        client.first_sync(account_key, is_new).await?;
        Ok(client)
    }

    /// The client, and whether its device is new.
    async fn open(self, key: &HomeKey) -> Result<(Client, bool)> {
        self.home.remember(&self.server).await?;
        let is_new = !self.home.has_account().await?;
        self.home.mark_enrolled().await?;
        Ok((Client::on_link(self.home, key, self.server, self.link).await?, is_new))
    }
}
