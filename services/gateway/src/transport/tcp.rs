//! TLS on TCP, for networks that block UDP.

use std::sync::Arc;

use qpc_runtime::listen;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::{handshake, multiplex};
use crate::{
    Gateway,
    limits::{Source, Ticket},
    session::Session,
};

/// Runs until it is dropped, which closes the port.
pub(crate) async fn accept(gateway: &Arc<Gateway>, listener: TcpListener, tls: Arc<ServerConfig>) {
    let acceptor = TlsAcceptor::from(tls);
    loop {
        let (stream, peer) = listen::accept(&listener).await;
        let source = Source::from(peer);
        if let Ok(ticket) = gateway.admission.admit(source) {
            gateway.connections.spawn(serve(
                gateway.clone(),
                acceptor.clone(),
                stream,
                source,
                ticket,
            ));
        }
    }
}

async fn serve(
    gateway: Arc<Gateway>,
    acceptor: TlsAcceptor,
    stream: TcpStream,
    source: Source,
    ticket: Ticket,
) {
    let metrics = &gateway.metrics;
    let secured = Box::pin(handshake(&gateway, &metrics.tcp, acceptor.accept(stream)));
    let Some(stream) = secured.await.map(Box::new) else { return };
    if let Some(group) = stream.get_ref().1.negotiated_key_exchange_group() {
        metrics.key_exchanges.with_label_values(&[group.name().as_str().unwrap_or("other")]).inc();
    }
    let session = Session::new(&gateway, source, ticket, &metrics.tcp.connections);
    tokio::select! {
        () = multiplex::serve(&session, stream, gateway.config.gateway.idle_timeout) => {}
        _ = session.ousted() => {}
    }
}
