//! An account made with raw calls, for tests of the services that need no MLS.

use bytes::Bytes;
use qpc_bench::{RawLogin, RawSignUp};
use qpc_identity::{AccountKey, Address, DeviceKey, Record};
use qpc_runtime::config::DEV_TOKEN;
use qpc_wire::{DeviceId, WireError, pb};

use crate::{Stack, Transport, Wire};

/// One device of an account. It stretches its password at the lowest cost, which no server can
/// tell, so `qpc login` does not work on it.
#[derive(Clone)]
pub struct RawAccount {
    pub address: Address,
    pub password: String,
    pub account_key: AccountKey,
    pub device_key: DeviceKey,
    pub device: DeviceId,
    /// The version that added this device.
    pub record: Record,
}

impl RawAccount {
    /// Signs `name` up.
    pub async fn register(stack: &Stack, name: &str) -> Self {
        let wire = stack.connect(Transport::Quic).await;
        let account = Self::new(&format!("{name}@{}", hello(&wire).await.domain));
        let finish = account.start_registration(&wire).await.expect("the start of a sign-up");
        wire.call(finish).await.expect("the end of a sign-up");
        account
    }

    /// Keys and a first record that no server has seen.
    pub fn new(address: &str) -> Self {
        let address = Address::from_canonical(address).expect("a canonical address");
        let (account_key, device_key) = (AccountKey::generate(), DeviceKey::generate());
        Self {
            password: format!("password {}", rand::random::<u64>()),
            device: device_key.public().device_id(&address),
            record: Record::first(address.clone(), &account_key, device_key.public()),
            address,
            account_key,
            device_key,
        }
    }

    /// A new QUIC connection, logged in as this device.
    pub async fn connect(&self, stack: &Stack) -> Wire {
        self.connect_by(stack, Transport::Quic).await
    }

    pub async fn connect_by(&self, stack: &Stack, transport: Transport) -> Wire {
        let wire = stack.connect(transport).await;
        self.authenticate(&wire).await;
        wire
    }

    /// Logs any connection in as this device.
    pub async fn authenticate(&self, wire: &Wire) {
        let token = self.token(wire).await.expect("a login token");
        wire.call(pb::AuthenticateRequest { token }).await.expect("a login");
    }

    pub async fn token(&self, wire: &Wire) -> Result<Bytes, WireError> {
        Ok(wire.call(self.token_request(&hello(wire).await.nonce)).await?.token)
    }

    pub fn token_request(&self, nonce: &[u8]) -> pb::IssueTokenRequest {
        pb::IssueTokenRequest {
            address: self.address.to_string(),
            device: self.device.into(),
            signature: bytes(self.device_key.sign_token_request(&self.address, nonce)),
        }
    }

    /// Logs in with the password, and adds a device to the account.
    pub async fn add_device(&self, stack: &Stack) -> Self {
        let wire = stack.connect(Transport::Quic).await;
        let login = self.log_in(&wire).await.expect("a password login");
        let record = Record::parse(&login.record).expect("the current record");
        let added = Self { record, ..self.clone() }.next_device();
        let record = added.record.as_bytes().clone();
        wire.call(pb::AddDeviceRequest { grant: login.grant, record }).await.expect("a new device");
        added
    }

    /// One more device, with a record that follows this one's and that no server has seen.
    pub fn next_device(&self) -> Self {
        let device_key = DeviceKey::generate();
        let devices = [self.record.devices(), &[device_key.public()]].concat();
        Self {
            device: device_key.public().device_id(&self.address),
            record: self.record.next(&self.account_key, devices),
            device_key,
            ..self.clone()
        }
    }

    /// Takes the first step of a sign-up, and returns the request of the second.
    pub async fn start_registration(
        &self,
        wire: &Wire,
    ) -> Result<pb::FinishRegistrationRequest, WireError> {
        self.start_registration_with(wire, DEV_TOKEN, None).await
    }

    pub async fn start_registration_with(
        &self,
        wire: &Wire,
        token: &str,
        stamp: Option<pb::Stamp>,
    ) -> Result<pb::FinishRegistrationRequest, WireError> {
        let sign_up = RawSignUp::begin(&self.record, &self.password, token, stamp);
        let answer = wire.call(sign_up.request.clone()).await?;
        Ok(sign_up.answer(answer).expect("a well-formed answer"))
    }

    /// Both steps of a password login.
    pub async fn log_in(&self, wire: &Wire) -> Result<pb::FinishLoginResponse, WireError> {
        let login = self.begin_login();
        let challenge = wire.call(login.request.clone()).await?;
        wire.call(login.answer(challenge)).await
    }

    pub fn begin_login(&self) -> RawLogin {
        RawLogin::begin(&self.address, &self.password)
    }
}

async fn hello(wire: &Wire) -> pb::HelloResponse {
    wire.call(pb::HelloRequest {}).await.expect("a hello")
}

fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}
