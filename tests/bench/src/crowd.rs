//! The accounts of one run, each with one device.

use std::sync::{Arc, Mutex};

use anyhow::Context as _;
use futures::{StreamExt, TryStreamExt, stream};
use qpc_identity::{AccountKey, Address, DeviceKey, Domain, Password, Record};
use qpc_runtime::{Fatal, config::Secret, lock};
use qpc_sdk::{Client, Home};
use qpc_wire::{DeviceId, pb};
use tempfile::TempDir;

use crate::{RawLogin, RawSignUp, Result, link::Link, report, target::Target};

/// How much of the setting up is done at once. A connection takes 100 calls.
const AT_ONCE: usize = 64;

pub(crate) struct Crowd {
    pub(crate) target: Arc<Target>,
    domain: Domain,
    token: String,
    prefix: String,
    password: String,
    homes: TempDir,
    accounts: Mutex<Vec<Arc<Account>>>,
    clients: Mutex<Vec<Client>>,
}

pub(crate) struct Account {
    record: Record,
    password: String,
    account_key: AccountKey,
    device_key: DeviceKey,
}

/// An account, and a connection that is logged in as its device.
pub(crate) type Online = (Arc<Account>, Arc<Link>);

impl Crowd {
    pub(crate) async fn new(target: Target, token: Option<&str>) -> Result<Self> {
        let hello = target.connect().await?.call(&pb::HelloRequest {}).await?;
        Ok(Self {
            target: target.into(),
            domain: hello.domain.parse().context("the server's domain")?,
            token: token.unwrap_or_default().into(),
            prefix: format!("bench-{:08x}-", rand::random::<u32>()),
            password: Secret::random().expose().into(),
            homes: tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?,
            accounts: Mutex::default(),
            clients: Mutex::default(),
        })
    }

    /// What the names of its accounts start with.
    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    pub(crate) async fn sign_up(&self, count: u32) -> Result<Vec<Arc<Account>>> {
        report::note(&format!("signing up {count} accounts"));
        let link = self.target.connect().await?;
        each(0..count, async |number| {
            let address = Address::from_input(&format!("{}{number}", self.prefix), &self.domain);
            let account = Arc::new(Account::new(address.context("a name")?, &self.password));
            let sign_up = RawSignUp::begin(&account.record, &self.password, &self.token, None);
            let answer = link.call(&sign_up.request).await?;
            let finish = sign_up.answer(answer).context("the server's answer is malformed")?;
            // Noted first, since an interrupt may come while the server makes it.
            lock(&self.accounts).push(account.clone());
            link.call(&finish).await.map(|_| account)
        })
        .await
    }

    pub(crate) async fn connect(&self, accounts: Vec<Arc<Account>>) -> Result<Vec<Online>> {
        each(accounts, async |account| {
            let link = account.connect(&self.target).await?;
            Ok((account, link.into()))
        })
        .await
    }

    /// Whole clients. Each takes a password's hash and some KeyPackages, so they come one by one.
    pub(crate) async fn sign_up_clients(&self, count: u32) -> Result<Vec<Client>> {
        report::note(&format!("signing up {count} clients"));
        for number in 0..count {
            let (name, password) = (format!("{}{number}", self.prefix), self.client_password()?);
            let home = Home::at(self.homes.path().join(&name)).map_err(from_client)?;
            let client =
                Client::register(home, self.target.for_sdk(), &name, &password, &self.token);
            let client = client.await.map_err(from_client)?;
            lock(&self.clients).push(client);
        }
        Ok(lock(&self.clients).clone())
    }

    pub(crate) async fn burn(&self) -> Result<()> {
        let (accounts, clients) = (lock(&self.accounts).clone(), lock(&self.clients).clone());
        for client in clients {
            client.burn_account(&self.client_password()?).await.map_err(from_client)?;
        }
        if accounts.is_empty() {
            return Ok(());
        }
        report::note(&format!("burning {} accounts", accounts.len()));
        let link = self.target.connect().await?;
        let outcomes = each(accounts, async |account| Ok(account.burn(&link).await)).await?;
        outcomes.into_iter().collect()
    }

    fn client_password(&self) -> Result<Password> {
        Ok(Password::new(&self.password).context("cannot make a password")?)
    }
}

impl Account {
    fn new(address: Address, password: &str) -> Self {
        let (account_key, device_key) = (AccountKey::generate(), DeviceKey::generate());
        let record = Record::first(address, &account_key, device_key.public());
        Self { record, password: password.into(), account_key, device_key }
    }

    pub(crate) fn address(&self) -> &Address {
        self.record.address()
    }

    pub(crate) fn device(&self) -> DeviceId {
        self.device_key.public().device_id(self.address())
    }

    /// Logs in with the device's key, as a client does each time that it connects.
    pub(crate) async fn connect(&self, target: &Target) -> Result<Link> {
        let link = target.connect().await?;
        let nonce = link.call(&pb::HelloRequest {}).await?.nonce;
        let request = pb::IssueTokenRequest {
            address: self.address().to_string(),
            device: self.device().into(),
            signature: self.device_key.sign_token_request(self.address(), &nonce).to_vec().into(),
        };
        let token = link.call(&request).await?.token;
        link.call(&pb::AuthenticateRequest { token }).await.map(|_| link)
    }

    /// Logs in with the password.
    pub(crate) async fn log_in(&self, link: &Link) -> Result<pb::FinishLoginResponse> {
        let login = RawLogin::begin(self.address(), &self.password);
        let challenge = link.call(&login.request).await?;
        link.call(&login.answer(challenge)).await
    }

    async fn burn(&self, link: &Link) -> Result<()> {
        let request = pb::UpdateAccountRequest {
            grant: self.log_in(link).await?.grant,
            record: self.record.burned(&self.account_key).as_bytes().clone(),
            ..Default::default()
        };
        link.call(&request).await.map(drop)
    }
}

/// Does `work` on some of `items` at a time, and gives the results in their order.
pub(crate) async fn each<T, U>(
    items: impl IntoIterator<Item = T>,
    work: impl AsyncFn(T) -> Result<U>,
) -> Result<Vec<U>> {
    stream::iter(items).map(|item| work(item)).buffered(AT_ONCE).try_collect().await
}

pub(crate) fn from_client(error: qpc_sdk::Error) -> Fatal {
    Fatal::with_exit_code(error.kind().exit_code(), error.to_string())
}
