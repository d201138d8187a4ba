//! A peer that breaks the rules is refused or throttled, and the others do not notice.

use bytes::Bytes;
use futures::future::join_all;
use qpc_tests::{PeerConnection, RawAccount, RawPeer, Service, Stack};
use qpc_wire::{ChannelId, ErrorCode, Log, WireError, pb};
use rustls::NamedGroup;
use sha2::{Digest, Sha256};

const CAPABILITY: &[u8] = &[9; 32];

fn code<T>(outcome: Result<T, WireError>) -> Option<ErrorCode> {
    outcome.err().map(|error| error.code())
}

fn member(address: &str, devices: &[&RawAccount]) -> pb::Member {
    pb::Member {
        address: address.into(),
        admin: !devices.is_empty(),
        devices: devices.iter().map(|it| it.device.into()).collect(),
    }
}

fn commit(channel: ChannelId, after_commit: u64, roster: &[pb::Member]) -> pb::CommitRequest {
    pb::CommitRequest {
        channel: channel.into(),
        after_commit,
        create: (after_commit == 0).then_some(pb::NewChannel { suite: 1, ..Default::default() }),
        commit: rand::random::<[u8; 8]>().to_vec().into(),
        roster: roster.into(),
        group_info: "public state".into(),
        capability_hash: Sha256::digest(CAPABILITY).to_vec().into(),
        ..Default::default()
    }
}

fn lookup() -> pb::LookupManyRequest {
    pb::LookupManyRequest {
        accounts: vec![pb::WantedAccount { address: "alice@a.example".into(), unless_version: 0 }],
        known_size: 0,
    }
}

#[tokio::test]
async fn a_peer_speaks_only_for_itself_and_only_in_its_own_channels() {
    use ErrorCode::{
        BadRequest, ChannelAccessDenied as Denied, NoSuchAccount, NotAuthenticated, Stale,
        UnknownMethod,
    };
    let (stack, evil, other) = (
        Stack::builder().domain("a.example").start().await,
        RawPeer::new("evil.example"),
        RawPeer::new("b.example"),
    );
    join_all([evil.card(), other.card()].iter().map(async |card| stack.add_peer(card).await.ok()))
        .await;
    let (address, alice) =
        (stack.peer_address().await, RawAccount::register(&stack, "alice").await);

    let (first, second) =
        (PeerConnection::open(address).await, PeerConnection::open(address).await);
    assert_eq!(first.key_exchange, NamedGroup::X25519MLKEM768);
    assert_eq!(code(first.call("", lookup()).await), Some(NotAuthenticated));
    assert_eq!(
        code(second.greet(other.greeting("a.example", &first)).await),
        Some(NotAuthenticated),
        "a replay"
    );
    assert_eq!(
        code(second.greet(other.greeting("a.example", &second)).await),
        Some(BadRequest),
        "a second try"
    );
    assert_eq!(code(second.copy(Vec::new()).await), Some(NotAuthenticated));
    for claimant in
        [RawPeer::new("b.example"), RawPeer::new("stranger.example"), RawPeer::new("a.example")]
    {
        let connection = PeerConnection::open(address).await;
        assert_eq!(
            code(connection.greet(claimant.greeting("a.example", &connection)).await),
            Some(NotAuthenticated)
        );
    }
    let (evil, other, wire) = (
        evil.dial("a.example", address).await,
        other.dial("a.example", address).await,
        alice.connect(&stack).await,
    );
    assert_eq!(code(evil.call("", lookup()).await), None);
    assert_eq!(
        code(evil.call("alice@a.example", pb::ListLogsRequest {}).await),
        Some(UnknownMethod)
    );
    assert_eq!(
        code(
            wire.call(pb::CallDomainRequest {
                domain: "b.example".into(),
                method: 201,
                body: Bytes::new()
            })
            .await
        ),
        Some(BadRequest)
    );

    // As a member of channels on this hub.
    let ([shared, private], own) =
        ([(); 2].map(|()| ChannelId(rand::random())), member("alice@a.example", &[&alice]));
    let roster = [own.clone(), member("bob@b.example", &[]), member("eve@evil.example", &[])];
    wire.call(commit(shared, 0, &roster)).await.unwrap();
    wire.call(commit(private, 0, &roster[..2])).await.unwrap();
    let append = |channel: ChannelId| pb::AppendRequest {
        channel: channel.into(),
        after_commit: 1,
        capability: CAPABILITY.into(),
        messages: vec!["m".into()],
    };
    assert_eq!(evil.call("", append(shared)).await.unwrap().position, 2);
    assert_eq!(
        code(evil.call("", append(private)).await),
        Some(Denied),
        "not even with the capability"
    );
    for (caller, channel) in [
        ("alice@a.example", shared),
        ("bob@b.example", shared),
        ("mallory@evil.example", shared),
        ("eve@evil.example", private),
    ] {
        assert_eq!(
            code(evil.call(caller, commit(channel, 1, &roster)).await),
            Some(Denied),
            "{caller}"
        );
        assert_eq!(
            code(evil.call(caller, pb::GetGroupInfoRequest { channel: channel.into() }).await),
            Some(Denied),
            "{caller}"
        );
    }
    assert_eq!(
        code(evil.call("eve@evil.example", commit(shared, 1, &roster[1..])).await),
        Some(Denied),
        "she is no admin"
    );
    assert_eq!(
        code(evil.call("eve@evil.example", commit(ChannelId([7; 16]), 0, &roster)).await),
        Some(Denied)
    );
    let leaving = commit(shared, 1, &roster[..2]);
    for _ in 0..2 {
        assert_eq!(evil.call("eve@evil.example", leaving.clone()).await.unwrap().position, 3);
    }
    assert_eq!(
        code(evil.call("", pb::AppendRequest { after_commit: 3, ..append(shared) }).await),
        Some(Stale)
    );

    // As the hub of a channel.
    let hosted = ChannelId(rand::random());
    let first_page = |channel: ChannelId, members: &[pb::Member], direct_peer: &str| pb::Page {
        channel: channel.into(),
        commit: "commit".into(),
        share: Some(pb::Share {
            position: 1,
            suite: 1,
            direct_peer: direct_peer.into(),
            members: members.into(),
            invited: Vec::new(),
        }),
        floor: Some(pb::PageFloor::default()),
        head: 1,
        ..Default::default()
    };
    let page = |after, text: &'static str| pb::Page {
        channel: hosted.into(),
        after,
        messages: vec![text.into()],
        ..Default::default()
    };
    let store = async |peer: &PeerConnection, page| {
        peer.copy(vec![page]).await.unwrap().remove(0).map_err(|error| error.code())
    };
    let alone = &roster[..1];
    assert_eq!(
        store(&evil, first_page(private, alone, "")).await,
        Err(Denied),
        "this domain is its hub"
    );
    assert_eq!(
        store(&evil, first_page(hosted, &roster[..2], "")).await,
        Err(Denied),
        "a third domain's member"
    );
    assert_eq!(
        store(&evil, first_page(hosted, alone, "bob@b.example")).await,
        Err(Denied),
        "a chat in another's name"
    );
    assert_eq!(
        store(&evil, first_page(hosted, &[member("nobody@a.example", &[])], "")).await,
        Err(NoSuchAccount)
    );
    assert_eq!(store(&other, first_page(hosted, alone, "")).await, Ok(1));
    assert_eq!(store(&evil, page(1, "hijacked")).await, Err(Denied));
    for (page, head) in [
        (page(1, "true"), 2),
        (page(1, "replayed"), 2),
        (page(5, "too far"), 2),
        (first_page(hosted, &[], ""), 2),
    ] {
        assert_eq!(store(&other, page).await, Ok(head));
    }
    assert_eq!(store(&other, page(u64::MAX, "overflow")).await, Err(BadRequest));
    let fetched = wire
        .call(pb::FetchRequest { log: Some(Log::Channel(hosted).into()), after: 1 })
        .await
        .unwrap();
    assert_eq!(Vec::from_iter(fetched.entries.into_iter().map(|entry| entry.body)), ["true"]);
}

#[tokio::test]
async fn bounded_hubs_take_only_their_part_of_an_account_and_leave_nothing_behind() {
    let limits = "[limits]\naccount_channels = 4\nunread_invitations = 2";
    let mut stack = Stack::builder().domain("a.example").config(limits).start().await;
    let peers = ["one.example", "two.example"].map(RawPeer::new);
    join_all(peers.iter().map(async |peer| stack.add_peer(&peer.card()).await.ok())).await;
    let (address, alice, bob) = tokio::join!(
        stack.peer_address(),
        RawAccount::register(&stack, "alice"),
        RawAccount::register(&stack, "bob")
    );
    let hubs = join_all(peers.iter().map(|peer| peer.dial("a.example", address))).await;
    let adding =
        |channel: u8, (position, head): (u64, u64), name: &str, account: &RawAccount| pb::Page {
            channel: ChannelId([channel; 16]).into(),
            after: position - 1,
            commit: "commit".into(),
            share: Some(pb::Share {
                position,
                suite: 1,
                members: vec![member(&format!("{name}@a.example"), &[account])],
                invited: vec![account.device.into()],
                ..Default::default()
            }),
            head,
            ..Default::default()
        };
    let store = async |hub: usize, page| {
        hubs[hub].copy(vec![page]).await.unwrap().remove(0).map_err(|error| error.message)
    };
    for (channel, (hub, refusal)) in (1..).zip([
        (0, None),
        (0, None),
        (0, Some("your domain's")),
        (1, None),
        (1, Some("other domains'")),
    ]) {
        let outcome = store(hub, adding(channel, (1, 1), "alice", &alice)).await;
        assert!(
            refusal.map_or(outcome == Ok(1), |words| outcome
                .clone()
                .is_err_and(|it| it.contains(words))),
            "{channel}: {outcome:?}"
        );
    }
    let twice = vec![adding(6, (1, 1), "bob", &bob); 2];
    assert_eq!(code(hubs[0].copy(twice).await), Some(ErrorCode::BadRequest));
    let roster = [member("bob@a.example", &[&bob]), member("alice@a.example", &[&alice])];
    let local = pb::CommitRequest {
        invited: vec![alice.device.into()],
        welcome: "w".into(),
        ..commit(ChannelId([9; 16]), 0, &roster)
    };
    bob.connect(&stack).await.call(local).await.unwrap();

    // Neither a full account nor a missing one keeps a later member out.
    for (channel, name) in [(6, "alice"), (7, "nobody")] {
        assert_eq!(store(0, adding(channel, (1, 2), name, &alice)).await, Ok(1));
    }
    assert_eq!(store(0, adding(6, (2, 2), "bob", &bob)).await, Ok(2));

    let sql = stack.sql().await;
    let made_up = "INSERT INTO delivery.pairs SELECT int4send(n), 'one.example' FROM generate_series(1, 10010) AS n";
    sqlx::query(made_up).execute(&sql).await.unwrap();
    let body =
        pb::ChooseHubRequest { addresses: vec!["alice@a.example".into(), "x@one.example".into()] };
    let call = pb::RelayedCall {
        method: qpc_wire::CHOOSE_HUB,
        body: prost::Message::encode_to_vec(&body).into(),
        ..Default::default()
    };
    hubs[0].client.clone().serve(pb::ServeRequest { call: Some(call) }).await.unwrap();
    let pairs: i64 =
        sqlx::query_scalar("SELECT count(*) FROM delivery.pairs").fetch_one(&sql).await.unwrap();
    assert_eq!(pairs, 10_000);

    let expire =
        "DELETE FROM delivery.entries; UPDATE delivery.logs SET expired = head, oldest_at = NULL";
    sqlx::raw_sql(expire).execute(&sql).await.unwrap();
    sql.close().await;
    stack.restart().await;
    let (sql, left) = (
        stack.sql().await,
        "SELECT array_agg(get_byte(name, 0) ORDER BY name) FROM delivery.logs WHERE kind = 1",
    );
    qpc_tests::eventually("the empty copy to go", async || {
        sqlx::query_scalar::<_, Vec<i32>>(left).fetch_one(&sql).await.unwrap() == [1, 2, 4, 6, 9]
    })
    .await;
}

#[tokio::test]
async fn bounded_a_peer_that_floods_sends_too_much_or_stalls_costs_the_others_nothing() {
    let limits = "[federation]\ncall_rate = 10\n[limits]\nmessage_size = '10kB'\ncommit_size = '100kB'\n[internal]\ntimeout = '4s'";
    let (a, b) = tokio::join!(
        Stack::builder().domain("a.example").config(limits).start(),
        Stack::builder().domain("b.example").split().start()
    );
    let (evil, other) = (RawPeer::new("evil.example"), RawPeer::new("c.example"));
    let (cards, both) = ([evil.card(), other.card()], [&a, &b]);
    let (_, _, alice, _) = tokio::join!(
        Stack::federate(&both),
        join_all(cards.iter().map(async |card| a.add_peer(card).await.ok())),
        a.register("alice"),
        b.register("bob")
    );
    let address = a.peer_address().await;
    let (evil, other) =
        (evil.dial("a.example", address).await, other.dial("a.example", address).await);

    let page =
        |messages| pb::Page { channel: ChannelId([1; 16]).into(), messages, ..Default::default() };
    for pages in [
        vec![page(vec![vec![0; 3 << 20].into()])],
        vec![page(Vec::new()); 65],
        vec![page(vec![Bytes::new(); 500_000])],
    ] {
        assert_eq!(code(evil.copy(pages).await), Some(ErrorCode::TooLarge));
    }
    let heartbeat = async |peer: &PeerConnection| {
        peer.client
            .clone()
            .heartbeat(pb::HeartbeatRequest {})
            .await
            .map_err(|status| qpc_rpc::from_status(&status))
    };
    let refusals: Vec<_> = join_all((0..2000).map(|_| heartbeat(&evil)))
        .await
        .into_iter()
        .filter_map(Result::err)
        .collect();
    assert!(
        !refusals.is_empty()
            && refusals
                .iter()
                .all(|it| it.code() == ErrorCode::RateLimited && it.retry_after().is_some())
    );
    assert_eq!(
        a.metric(r#"qpc_rate_limit_hit_total{limit="peer_quota"}"#).await,
        refusals.len() as f64
    );
    assert_eq!(code(other.call("", lookup()).await), None);

    // Its link stays up, and it answers no lookup and takes no page.
    alice.send("bob@b.example", "first").await;
    for service in [Service::KeyTransparency, Service::Delivery] {
        b.pause_service(service).await;
    }
    alice.run(&["check-key", "bob@b.example"]).await.fails(4, "b.example cannot be reached");
    alice.send("bob@b.example", "this hub still stores").await;
    alice.send("alice", "and so do other chats").await;
    assert_eq!(code(other.call("", lookup()).await), None);
    b.resume_all();
    a.await_copies().await;
}
