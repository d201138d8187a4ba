//! Measures a group of 1,000 devices, a client that catches up on a long backlog, and connecting.
//!
//! Run it with `make measure`. The arguments `group` and `backlog` choose one part. It reads memory
//! from `/proc`, so it needs Linux.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use openmls::prelude::{
    BasicCredential, Capabilities, Ciphersuite, CredentialWithKey, Extension, ExtensionType,
    Extensions, KeyPackage, Lifetime, SignatureScheme, UnknownExtension, tls_codec::Serialize,
};
use openmls_rust_crypto::OpenMlsRustCrypto;
use openmls_traits::signatures::{Signer, SignerError};
use qpc_sdk::{Client, Home, Password, Server};
use qpc_tests::{Output, RawAccount, Stack, User};
use qpc_wire::pb;
use tokio::net::{TcpListener, TcpStream, UdpSocket};

const DEVICES: usize = 1000;
const BACKLOGS: [usize; 2] = [10_000, 100_000];

/// The most lines that one `send` is given, so that none outlasts the harness's patience.
const LINES_AT_ONCE: usize = 10_000;

#[tokio::main]
async fn main() -> Result<()> {
    let wanted = |part: &str| std::env::args().nth(1).is_none_or(|only| only == part);
    let stack = Stack::builder().env("QPC_GATEWAY_LOGIN_RATE", "1000").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    measure("a command that only opens its home", &alice, &["whoami"]).await?;
    reconnections(&stack).await?;
    fallback(&stack).await?;
    if wanted("group") {
        large_group(&stack, &alice, &bob).await?;
    }
    if wanted("backlog") {
        backlogs(&alice, &bob).await?;
    }
    Ok(())
}

/// From asking for a connection until the server has answered on it, with the TLS state resumed.
async fn reconnections(stack: &Stack) -> Result<()> {
    let server = Server::new(&stack.address().to_string())?.with_trust(stack.trust());
    let (home, password) = (Home::at(stack.path("carol"))?, Password::new("only for measuring")?);
    let (client, mut times) =
        (Client::register(home, server, "carol", &password, "devtoken").await?, Vec::new());
    for _ in 0..21 {
        client.close().await;
        let (started, listener) = (Instant::now(), client.listen());
        let mut state = listener.link_state();
        while !state.is_up() {
            state = listener.link_changed_from(state).await;
        }
        times.push(started.elapsed());
        listener.connected().await?;
    }
    times.sort();
    println!("reconnect: median {:.1?}, slowest {:.1?}, of {}", times[10], times[20], times.len());
    Ok(())
}

/// Until the server has answered, through a port that passes TCP on and swallows UDP.
async fn fallback(stack: &Stack) -> Result<()> {
    let (tcp, gateway) = (TcpListener::bind("127.0.0.1:0").await?, stack.address());
    let _silent = UdpSocket::bind(tcp.local_addr()?).await?;
    let server = Server::new(&tcp.local_addr()?.to_string())?.with_trust(stack.trust());
    let _relay = tokio::spawn(async move {
        let (mut client, mut gateway) = (tcp.accept().await?.0, TcpStream::connect(gateway).await?);
        tokio::io::copy_bidirectional(&mut client, &mut gateway).await
    });
    let started = Instant::now();
    let transport = server.ping().await?.transport;
    println!("with UDP dropped, answered over {transport:?} after {:.2?}", started.elapsed());
    Ok(())
}

/// Every device is an account of its own, which is the most proofs that a group can need.
async fn large_group(stack: &Stack, alice: &User, bob: &User) -> Result<()> {
    let names: Vec<_> = (2..DEVICES).map(|number| format!("user{number}")).collect();
    stream::iter(&names)
        .map(|name| sign_up(stack, name))
        .buffer_unordered(32)
        .try_collect::<()>()
        .await?;
    let mut create = vec!["group", "create", "all", "bob"];
    create.extend(names.iter().map(String::as_str));
    measure("create a group of 1,000 devices", alice, &create).await?;

    let sql = stack.sql().await;
    let count = |query| sqlx::query_scalar::<_, i64>(query).fetch_one(&sql);
    let readers =
        count("SELECT count(*) FROM delivery.readers JOIN delivery.channels USING (log)").await?;
    ensure!(readers == DEVICES as i64, "the group has {readers} devices");
    let before = count("SELECT count(*) FROM delivery.entries").await?;
    measure("send into it", alice, &["send", "--group", "all", "hello"]).await?;
    println!(
        "entries stored for that message: {}",
        count("SELECT count(*) FROM delivery.entries").await? - before
    );
    let read = measure("join it, prove every member and read", bob, &["--json", "recv"]).await?;
    ensure!(User::texts(&read.json()) == ["hello"], "the message did not arrive");
    measure("remove a member", alice, &["group", "remove", "all", "bob"]).await?;
    bob.ok(&["recv"]).await;
    Ok(())
}

async fn backlogs(alice: &User, bob: &User) -> Result<()> {
    alice.ok(&["group", "create", "pair", "bob"]).await;
    for count in BACKLOGS {
        let texts: Vec<_> = (0..count).map(|number| format!("{number:0>100}")).collect();
        for lines in texts.chunks(LINES_AT_ONCE) {
            alice
                .command(&["send", "--group", "pair", "--lines"])
                .run_with_input(lines.join("\n"))
                .await
                .ok();
        }
        let read =
            measure(&format!("catch up on {count} messages"), bob, &["--json", "recv"]).await?;
        ensure!(User::texts(&read.json()) == texts, "the backlog did not arrive whole");
    }
    Ok(())
}

/// Prints how long a command takes, and the most memory that it holds.
async fn measure(what: &str, user: &User, arguments: &[&str]) -> Result<Output> {
    let (started, mut command, mut peak) = (Instant::now(), user.spawn(arguments), 0.0);
    while !command.has_ended() {
        let status =
            fs::read_to_string(format!("/proc/{}/status", command.pid())).unwrap_or_default();
        if let Some(line) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
            peak = line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0 / 1e6;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    println!("{what}: {:.2} s, {peak:.0} MB", started.elapsed().as_secs_f64());
    Ok(command.wait().await.ok())
}

/// An account with one real KeyPackage, made without the Argon2 runs that `qpc register` spends.
async fn sign_up(stack: &Stack, name: &str) -> Result<()> {
    let account = RawAccount::register(stack, name).await;
    let suite = Ciphersuite::MLS_128_MLKEM768X25519_AES128GCM_SHA256_Ed25519;
    let expires_at = i64::try_from(std::time::UNIX_EPOCH.elapsed()?.as_secs())? + 86_400;
    let known =
        [ExtensionType::LastResort, ExtensionType::Unknown(0xF0A1), ExtensionType::Unknown(0xF0A2)];
    let expiry = Extension::Unknown(0xF0A2, UnknownExtension(expires_at.to_be_bytes().into()));
    let credential = CredentialWithKey {
        credential: BasicCredential::new(account.address.as_str().into()).into(),
        signature_key: account.device_key.public().0[..].into(),
    };
    let package = KeyPackage::builder()
        .key_package_lifetime(Lifetime::init(0, u64::MAX))
        .leaf_node_capabilities(
            Capabilities::builder().ciphersuites(vec![suite]).extensions(known.into()).build(),
        )
        .key_package_extensions(Extensions::single(expiry)?)
        .build(suite, &OpenMlsRustCrypto::default(), &Device(&account), credential)?;
    let single_use = vec![pb::KeyPackage {
        body: package.key_package().tls_serialize_detached()?.into(),
        expires_at,
    }];
    let upload = pb::UploadKeyPackagesRequest { single_use, last_resort: None };
    account.connect(stack).await.call(upload).await.map(drop).context("uploading a KeyPackage")
}

struct Device<'a>(&'a RawAccount);

impl Signer for Device<'_> {
    fn sign(&self, payload: &[u8]) -> Result<Vec<u8>, SignerError> {
        Ok(self.0.device_key.sign_mls(payload).into())
    }

    fn signature_scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}
