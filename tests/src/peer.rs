//! Another domain that owes nothing to the federation service, and says whatever it is told to.

use std::net::SocketAddr;

use hyper_util::rt::TokioIo;
use prost::Message;
use qpc_identity::{Domain, DomainKey, Greeting};
use qpc_rpc::{PeerServiceClient, from_status};
use qpc_tls::Trust;
use qpc_wire::{Call, WireError, pb};
use rustls::NamedGroup;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint, Uri};

use crate::Port;

/// Nothing listens at its address.
pub struct RawPeer {
    pub domain: Domain,
    pub key: DomainKey,
    port: Port,
}

/// One connection to a stack's federation port.
#[derive(Clone)]
pub struct PeerConnection {
    pub client: PeerServiceClient<Channel>,
    pub key_exchange: NamedGroup,
    binding: [u8; 32],
}

impl RawPeer {
    pub fn new(domain: &str) -> Self {
        Self {
            domain: domain.parse().expect("a domain"),
            key: DomainKey::generate(),
            port: Port::free(),
        }
    }

    pub fn card(&self) -> Value {
        json!({"format": 1, "domain": self.domain, "address": self.port.address, "key": hex::encode(self.key.public().0)})
    }

    pub fn greeting(&self, to: &str, connection: &PeerConnection) -> pb::Greeting {
        let words = Greeting {
            from: &self.domain,
            to: &to.parse().expect("a domain"),
            is_dialler: true,
            binding: &connection.binding,
        };
        pb::Greeting {
            from: self.domain.to_string(),
            to: to.into(),
            keys: vec![pb::DomainKey {
                key: self.key.public().0.to_vec().into(),
                ..Default::default()
            }],
            signature: self.key.sign_greeting(&words).to_vec().into(),
            generation: 0,
        }
    }

    /// A connection on which it has been believed.
    pub async fn dial(&self, to: &str, address: SocketAddr) -> PeerConnection {
        let connection = PeerConnection::open(address).await;
        connection.greet(self.greeting(to, &connection)).await.expect("a greeting");
        connection
    }
}

impl PeerConnection {
    pub async fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.expect("a connection");
        stream.set_nodelay(true).expect("a socket option");
        let connector =
            TlsConnector::from(std::sync::Arc::new(Trust::Anything.client_config(b"h2")));
        let stream = connector.connect(address.ip().into(), stream).await.expect("a TLS handshake");
        let tls = stream.get_ref().1;
        let binding = tls
            .export_keying_material([0; 32], b"EXPORTER-qpc-federation-v1", None)
            .expect("an exporter");
        let key_exchange = tls.negotiated_key_exchange_group().expect("a key exchange").name();
        let mut stream = Some(TokioIo::new(stream));
        let once = tower::service_fn(move |_: Uri| {
            std::future::ready(stream.take().ok_or("the connection has ended"))
        });
        let channel =
            Endpoint::from_static("http://peer.invalid").connect_with_connector(once).await;
        Self { client: PeerServiceClient::new(channel.expect("HTTP/2")), key_exchange, binding }
    }

    pub async fn greet(&self, greeting: pb::Greeting) -> Result<(), WireError> {
        let answer = self.client.clone().greet(pb::GreetRequest { greeting: Some(greeting) }).await;
        answer.map(drop).map_err(|status| from_status(&status))
    }

    /// `caller` is the address that it vouches for, if any.
    pub async fn call<C: Call>(&self, caller: &str, request: C) -> Result<C::Response, WireError> {
        let call = pb::RelayedCall {
            method: C::METHOD as u32,
            body: request.encode_to_vec().into(),
            address: caller.into(),
            device: vec![1; 16].into(),
        };
        let answer = self.client.clone().serve(pb::ServeRequest { call: Some(call) }).await;
        let answer =
            answer.map_err(|status| from_status(&status))?.into_inner().answer.expect("an answer");
        answer.error.map_or_else(|| Ok(Message::decode(answer.body).expect("a response")), Err)
    }

    /// Where the copy ends, for each page that is not refused.
    pub async fn copy(
        &self,
        pages: Vec<pb::Page>,
    ) -> Result<Vec<Result<u64, WireError>>, WireError> {
        let answer = self.client.clone().copy(pb::CopyRequest { pages }).await;
        let receipts = answer.map_err(|status| from_status(&status))?.into_inner().receipts;
        Ok(receipts
            .into_iter()
            .map(|receipt| receipt.error.map_or(Ok(receipt.head), Err))
            .collect())
    }
}
