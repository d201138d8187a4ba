//! Just enough of an XMPP client (RFC 6120) to log in, send, and see that a message was archived.
//! It parses no XML, which would make it dearer than our own generator.

use anyhow::{Context as _, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::{Bytes, BytesMut};
use memchr::memmem;
use qpc_runtime::Fatal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Mutex,
    time::timeout,
};
use tokio_rustls::client::TlsStream;

use crate::{
    Result,
    args::Pairs,
    crowd::each,
    load::{self, Load, Sender, Sent, Tasks},
    tally::Tally,
    target::Target,
};

pub(super) const ALPN: &[u8] = b"xmpp-client";

const LONGEST_STANZA: usize = 2 << 20;

/// XMPP acknowledges nothing, so a message counts as stored once it is written. Its reader then
/// takes it only with the archive's id (XEP-0359).
pub(super) struct Writer {
    stream: Mutex<Stream>,
    opening: String,
}

struct Stream {
    tls: TlsStream<TcpStream>,
    unread: BytesMut,
}

pub(super) async fn load(target: &Target, shape: &Pairs, password: &str) -> Result<Load<Writer>> {
    let (tally, domain) =
        (Tally::new(shape.pairs as usize, 1, shape.size.bytes), target.name.to_str());
    let pairs = each(0..shape.pairs, async |number| {
        let sender = Stream::log_in(target, &format!("s{number}"), password).await?;
        let opening = format!("<message type='chat' to='r{number}@{domain}/bench'><body>");
        let reader = Stream::log_in(target, &format!("r{number}"), password).await?;
        Ok((Writer { stream: sender.into(), opening }, reader))
    });
    let (writers, streams): (Vec<_>, Vec<_>) = pairs.await?.into_iter().unzip();
    let read = |mut stream: Stream| {
        let mut reader = tally.reader();
        async move {
            loop {
                let stanza = stream.read_through("</message>").await?;
                reader.take(
                    archived_body(&stanza).context("a message came unarchived; turn mod_mam on")?,
                );
            }
        }
    };
    let readers: Tasks = streams.into_iter().map(read).collect();
    Ok(Load::of_messages(writers, tally, readers))
}

impl Sender for Writer {
    async fn send(&self, message: Bytes) -> Result<Sent> {
        let stanza = [self.opening.as_bytes(), &message, b"</body></message>"].concat();
        self.stream.lock().await.write(&stanza).await.map(|()| Sent::Stored)
    }
}

impl Stream {
    async fn log_in(target: &Target, user: &str, password: &str) -> Result<Self> {
        let mut stream = Self { tls: target.tls_stream().await?, unread: BytesMut::new() };
        let open = format!(
            "<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams' version='1.0' to='{}'>",
            target.name.to_str()
        );
        let plain = BASE64_STANDARD.encode(format!("\0{user}\0{password}"));
        let auth = format!(
            "<auth mechanism='PLAIN' xmlns='urn:ietf:params:xml:ns:xmpp-sasl'>{plain}</auth>"
        );
        let bind = "<iq id='1' type='set'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>bench</resource></bind></iq>";
        stream.ask(&open, "</stream:features>").await?;
        if memmem::find(&stream.ask(&auth, "/>").await?, b"<success").is_none() {
            return Err(Fatal::NotAuthenticated(format!("{user} cannot log in; check --password")));
        }
        stream.ask(&open, "</stream:features>").await?;
        stream.ask(bind, "</iq>").await.map(|_| stream)
    }

    async fn ask(&mut self, request: &str, end: &str) -> Result<BytesMut> {
        self.write(request.as_bytes()).await?;
        let answer = timeout(load::PATIENCE, self.read_through(end)).await;
        answer.map_err(|_| Fatal::Unreachable("the server does not answer in XMPP".into()))?
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.tls.write_all(bytes).await.map_err(broken)?;
        self.tls.flush().await.map_err(broken)
    }

    async fn read_through(&mut self, end: &str) -> Result<BytesMut> {
        loop {
            if let Some(at) = memmem::find(&self.unread, end.as_bytes()) {
                return Ok(self.unread.split_to(at + end.len()));
            } else if self.unread.len() > LONGEST_STANZA {
                return Err(anyhow!("the server sends something other than XMPP").into());
            }
            self.unread.reserve(4096);
            if self.tls.read_buf(&mut self.unread).await.map_err(broken)? == 0 {
                return Err(broken(std::io::ErrorKind::UnexpectedEof.into()));
            }
        }
    }
}

fn archived_body(stanza: &[u8]) -> Option<&[u8]> {
    memmem::find(stanza, b"<stanza-id")?;
    stanza.get(memmem::find(stanza, b"<body>")? + "<body>".len()..memmem::find(stanza, b"</body>")?)
}

fn broken(cause: std::io::Error) -> Fatal {
    Fatal::Unreachable(format!("a connection to the XMPP server broke: {cause}"))
}
