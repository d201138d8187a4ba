//! The kubelet's port, through which the API server gets logs, runs commands and forwards ports.

use std::sync::Arc;

use anyhow::{Context as _, bail};
use futures::{SinkExt, StreamExt};
use qpc_runtime::lock;
use qpc_tests::Output;
use qpc_tls::Identity;
use rustls::sign::SingleCertAndKey;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Message,
        handshake::derive_accept_key,
        protocol::{CloseFrame, Role, frame::coding::CloseCode},
    },
};

use super::{kubelet::Kubelet, pod::Started};

type Stream = BufReader<TlsStream<TcpStream>>;

impl Kubelet {
    pub(super) async fn serve(self: Arc<Self>, listener: TcpListener) {
        let (pem, label) = (qpc_tls::self_signed(&["127.0.0.1"]).unwrap(), "kubelet".as_ref());
        let identity =
            Identity::parse((label, pem.certificate.as_bytes()), (label, pem.key.as_bytes()));
        let resolver = Arc::new(SingleCertAndKey::from(identity.unwrap().0));
        let config = qpc_tls::server_builder().with_no_client_auth().with_cert_resolver(resolver);
        let acceptor = TlsAcceptor::from(Arc::new(config));
        loop {
            let (kubelet, accept) =
                (self.clone(), acceptor.accept(listener.accept().await.unwrap().0));
            // A client may leave at any time, and sees any other failure for itself.
            tokio::spawn(async move { kubelet.answer(BufReader::new(accept.await?)).await });
        }
    }

    async fn answer(&self, mut stream: Stream) -> anyhow::Result<()> {
        let mut head = String::new();
        while stream.read_line(&mut head).await? > 2 {}
        let target = head.split(' ').nth(1).context("no path")?;
        let parts: Vec<_> = target.split(['/', '?']).collect();
        let ["", action, _namespace, pod, rest, ..] = parts[..] else { bail!("{target}") };
        let pod = lock(&self.pods).get(pod).cloned().context("no such pod")?;
        if action == "containerLogs" {
            let answer = format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{}", pod.log().await);
            stream.write_all(answer.as_bytes()).await?;
            return Ok(stream.shutdown().await?);
        }

        if action == "exec" {
            let query = target.split_once('?').context("no command")?.1;
            return execute(upgrade(stream, &head, "v5").await?, &pod, query).await;
        }

        let port: u16 = rest.strip_prefix("port=").context("no port")?.parse()?;
        let socket = upgrade(stream, &head, "v4").await?;
        let inner = TcpStream::connect((pod.address.context("the pod has ended")?, port)).await?;
        drop(pod);
        forward(socket, inner, port).await
    }
}

async fn upgrade(
    mut stream: Stream,
    head: &str,
    version: &str,
) -> anyhow::Result<WebSocketStream<Stream>> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    let key = headers.find(|(name, _)| name.eq_ignore_ascii_case("Sec-WebSocket-Key"));
    let accept = derive_accept_key(key.context("only WebSocket is served")?.1.as_bytes());
    let answer = format!(
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
        Sec-WebSocket-Accept: {accept}\r\nSec-WebSocket-Protocol: {version}.channel.k8s.io\r\n\r\n"
    );
    stream.write_all(answer.as_bytes()).await?;
    stream.flush().await?;
    Ok(WebSocketStream::from_raw_socket(stream, Role::Server, None).await)
}

/// A message's first byte is its channel.
fn framed(channel: u8, bytes: &[u8]) -> Message {
    Message::binary([&[channel], bytes].concat())
}

/// The channels are 1 for output, 2 for errors and 3 for the outcome. The command gets no input.
async fn execute(
    mut socket: WebSocketStream<Stream>,
    pod: &Started,
    query: &str,
) -> anyhow::Result<()> {
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    let words = pairs.filter(|(name, _)| name == "command").map(|(_, word)| word.into_owned());
    let Output { code, stdout, stderr, .. } = pod.execute(words.collect()).await;
    let outcome = match code {
        0 => json!({"status": "Success"}),
        code => json!({"status": "Failure", "message": format!("it ended with {code}")}),
    };
    for (channel, text) in [(1, stdout), (2, stderr), (3, outcome.to_string())] {
        socket.send(framed(channel, text.as_bytes())).await?;
    }
    let normal = CloseFrame { code: CloseCode::Normal, reason: "".into() };
    socket.close(Some(normal)).await?;
    while socket.next().await.transpose()?.is_some() {}
    Ok(())
}

/// The channels are 0 for data and 1 for errors. Each begins with the port.
async fn forward(
    socket: WebSocketStream<Stream>,
    mut inner: TcpStream,
    port: u16,
) -> anyhow::Result<()> {
    let ((mut sink, mut messages), (mut reader, mut writer)) = (socket.split(), inner.split());
    let outwards = async {
        for channel in [0, 1] {
            sink.send(framed(channel, &port.to_le_bytes())).await?;
        }
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = reader.read(&mut buffer).await? {
            sink.send(framed(0, &buffer[..length])).await?;
        }
        anyhow::Ok(sink.close().await?)
    };
    let inwards = async {
        while let Some(Message::Binary(bytes)) = messages.next().await.transpose()? {
            writer.write_all(bytes.get(1..).unwrap_or_default()).await?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        outcome = outwards => outcome,
        outcome = inwards => outcome,
    }
}
