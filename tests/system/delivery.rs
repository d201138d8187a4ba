//! The delivery service, called as a gateway calls it. It parses no entry, so any bytes will do.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use nix::sys::signal::Signal;
use qpc_rpc::{DeliveryServiceClient, from_status, on_behalf_of};
use qpc_tests::{Service, Stack, eventually, eventually_some, signal};
use qpc_wire::{ChannelId, DeviceId, ErrorCode, Log, pb};
use sha2::{Digest, Sha256};
use tonic::transport::Channel;

const CAPABILITY: &[u8] = &[9; 32];

#[derive(Clone)]
struct Device {
    caller: pb::Caller,
    delivery: DeliveryServiceClient<Channel>,
}

fn outcome<T>(answer: Result<tonic::Response<T>, tonic::Status>) -> Result<T, ErrorCode> {
    answer.map(tonic::Response::into_inner).map_err(|status| from_status(&status).code())
}

impl Device {
    async fn register(stack: &Stack, name: &str) -> Self {
        let me = stack.user(name).json(&["register", name]).await.remove(0);
        let device = hex::decode(me["device"].as_str().unwrap()).unwrap().into();
        let caller = pb::Caller {
            address: me["address"].as_str().unwrap().into(),
            device,
            ..Default::default()
        };
        Self {
            caller,
            delivery: DeliveryServiceClient::new(stack.grpc(Service::Delivery, Service::Gateway)),
        }
    }

    fn member(&self, admin: bool) -> pb::Member {
        pb::Member {
            address: self.caller.address.clone(),
            admin,
            devices: vec![self.caller.device.clone()],
        }
    }

    fn inbox(&self) -> Log {
        Log::Inbox(DeviceId::parse(&self.caller.device).unwrap())
    }

    async fn commit(&self, request: pb::CommitRequest) -> Result<u64, ErrorCode> {
        outcome(self.delivery.clone().commit(on_behalf_of(&self.caller, request)).await)
            .map(|stored| stored.position)
    }

    /// A group with this device as its admin.
    async fn create(&self, others: &[&Self]) -> ChannelId {
        let channel = ChannelId(rand::random());
        let roster =
            others.iter().map(|other| other.member(false)).chain([self.member(true)]).collect();
        assert_eq!(self.commit(commit(channel, 0, roster, others)).await, Ok(1));
        channel
    }

    async fn append(
        &self,
        channel: ChannelId,
        after_commit: u64,
        capability: &'static [u8],
        messages: &[String],
    ) -> Result<u64, ErrorCode> {
        let messages = messages.iter().map(|text| Bytes::from(text.clone())).collect();
        let request = pb::AppendRequest {
            channel: channel.into(),
            after_commit,
            capability: capability.into(),
            messages,
        };
        outcome(self.delivery.clone().append(request).await).map(|stored| stored.position)
    }

    async fn say(&self, channel: ChannelId, after_commit: u64) -> Result<u64, ErrorCode> {
        self.append(channel, after_commit, CAPABILITY, &["hello".into()]).await
    }

    async fn fetch(&self, log: Log, after: u64) -> Result<pb::FetchResponse, ErrorCode> {
        outcome(
            self.delivery
                .clone()
                .fetch(on_behalf_of(
                    &self.caller,
                    pb::FetchRequest { log: Some(log.into()), after },
                ))
                .await,
        )
    }

    async fn positions(&self, channel: ChannelId, after: u64) -> Result<Vec<u64>, ErrorCode> {
        Ok(self
            .fetch(Log::Channel(channel), after)
            .await?
            .entries
            .iter()
            .map(|entry| entry.position)
            .collect())
    }

    async fn save_cursor(&self, log: Log, position: u64) {
        let cursors = vec![pb::Cursor { log: Some(log.into()), position }];
        self.delivery
            .clone()
            .save_cursors(on_behalf_of(&self.caller, pb::SaveCursorsRequest { cursors }))
            .await
            .unwrap();
    }
}

fn commit(
    channel: ChannelId,
    after_commit: u64,
    roster: Vec<pb::Member>,
    invited: &[&Device],
) -> pb::CommitRequest {
    pb::CommitRequest {
        channel: channel.into(),
        after_commit,
        create: (after_commit == 0).then_some(pb::NewChannel { suite: 1, ..Default::default() }),
        commit: rand::random::<[u8; 16]>().to_vec().into(),
        roster,
        invited: invited.iter().map(|device| device.caller.device.clone()).collect(),
        welcome: if invited.is_empty() { "" } else { "welcome" }.into(),
        group_info: "group info".into(),
        capability_hash: Sha256::digest(CAPABILITY).to_vec().into(),
        ..Default::default()
    }
}

async fn three_people(stack: &Stack) -> (Device, Device, Device) {
    tokio::join!(
        Device::register(stack, "alice"),
        Device::register(stack, "bob"),
        Device::register(stack, "carol")
    )
}

#[tokio::test]
async fn the_roster_decides_who_reads_and_who_commits() {
    use ErrorCode::{
        BadRequest, ChannelAccessDenied as Denied, NoSuchAccount, NoSuchChannel, Stale,
    };
    let stack = Stack::builder().split().start().await;
    let (alice, bob, carol) = three_people(&stack).await;
    let (channel, nowhere) = (alice.create(&[&bob]).await, ChannelId([0; 16]));
    let (pair, trio) = (
        vec![alice.member(true), bob.member(false)],
        vec![alice.member(true), bob.member(false), carol.member(false)],
    );

    assert_eq!(carol.positions(channel, 1).await, Err(Denied));
    assert_eq!(carol.fetch(bob.inbox(), 0).await, Err(Denied));
    assert_eq!(carol.commit(commit(channel, 1, trio.clone(), &[])).await, Err(Denied));
    let info = |device: &Device| {
        on_behalf_of(&device.caller, pb::GetGroupInfoRequest { channel: channel.into() })
    };
    assert_eq!(outcome(carol.delivery.clone().get_group_info(info(&carol)).await), Err(Denied));
    let invitation = Some(pb::Invitation { channel: channel.into(), position: 1 });
    let welcome = |device: &Device| {
        on_behalf_of(&device.caller, pb::GetWelcomeRequest { invitation: invitation.clone() })
    };
    assert_eq!(outcome(carol.delivery.clone().get_welcome(welcome(&carol)).await), Err(Denied));
    assert_eq!(
        outcome(bob.delivery.clone().get_welcome(welcome(&bob)).await).unwrap().welcome,
        "welcome"
    );
    assert_eq!(carol.append(channel, 1, &[0; 32], &["guess".into()]).await, Err(Denied));
    assert_eq!(bob.commit(commit(channel, 1, trio.clone(), &[&carol])).await, Err(Denied));

    assert_eq!(alice.positions(nowhere, 0).await, Err(NoSuchChannel));
    assert_eq!(alice.say(nowhere, 1).await, Err(NoSuchChannel));
    assert_eq!(alice.commit(commit(nowhere, 1, pair.clone(), &[])).await, Err(NoSuchChannel));
    let borrowed = pb::Member { devices: vec![carol.caller.device.clone()], ..bob.member(false) };
    assert_eq!(
        alice.commit(commit(channel, 1, vec![alice.member(true), borrowed], &[])).await,
        Err(BadRequest)
    );
    let nobody = pb::Member { address: "nobody@localhost".into(), ..Default::default() };
    assert_eq!(
        alice.commit(commit(channel, 1, vec![alice.member(true), nobody], &[])).await,
        Err(NoSuchAccount)
    );

    // None of that took a position. Carol replaces Bob, who reads up to his removal and no further.
    assert_eq!(bob.say(channel, 1).await, Ok(2));
    let swap = commit(channel, 1, vec![alice.member(true), carol.member(false)], &[&carol]);
    assert_eq!((alice.commit(swap.clone()).await, alice.commit(swap).await), (Ok(3), Ok(3)));
    assert_eq!(
        (alice.say(channel, 1).await, alice.commit(commit(channel, 1, pair.clone(), &[])).await),
        (Err(Stale), Err(Stale))
    );
    assert_eq!(alice.say(channel, 3).await, Ok(4));
    assert_eq!(bob.positions(channel, 1).await, Ok(vec![2, 3]));
    assert_eq!(bob.commit(commit(channel, 3, pair, &[])).await, Err(Denied));
    assert_eq!(
        (carol.positions(channel, 3).await, carol.positions(channel, 1).await),
        (Ok(vec![4]), Err(Denied))
    );
    assert_eq!(carol.fetch(carol.inbox(), 0).await.unwrap().entries.len(), 1);
}

#[tokio::test]
async fn only_an_admin_replaces_the_deposits_and_only_a_leaver_adds_one() {
    let stack = Stack::builder().split().start().await;
    let (alice, bob, carol) = three_people(&stack).await;
    let channel = alice.create(&[&bob, &carol]).await;
    let everyone = [alice.member(true), bob.member(false), carol.member(false)];
    let long = "x".repeat(1025);
    let steps = [
        (&alice, 3, "state", "state"),
        (&bob, 3, "forged", "state"),
        (&carol, 2, "farewell", "state farewell"),
        (&alice, 2, "", "state farewell"),
        (&bob, 1, &long, "state farewell"),
        (&alice, 3, "", "state farewell"),
        (&carol, 2, "again", "state again"),
        (&alice, 2, &long, &long),
    ];
    for (after, (committer, staying, deposit, kept)) in (1..).zip(steps) {
        let request = commit(channel, after, everyone[..staying].into(), &[]);
        committer
            .commit(pb::CommitRequest { deposit: deposit.to_owned().into(), ..request })
            .await
            .unwrap();
        let ask = on_behalf_of(&alice.caller, pb::GetGroupInfoRequest { channel: channel.into() });
        let info = outcome(alice.delivery.clone().get_group_info(ask).await).unwrap();
        let deposits = [vec![info.deposited_state], info.farewells].concat().join(&b' ');
        assert_eq!(String::from_utf8(deposits).unwrap(), kept, "after commit {after}");
    }
}

#[tokio::test]
async fn a_later_append_waits_for_an_earlier_position_so_no_reader_skips_it() {
    let stack = Stack::builder().split().start().await;
    let alice = Device::register(&stack, "alice").await;
    let (channel, other) = (alice.create(&[]).await, alice.create(&[]).await);
    // A slow replica has taken position 2, and has yet to commit.
    let sql = stack.sql().await;
    let mut slow = sql.begin().await.unwrap();
    let take = "WITH log AS (UPDATE delivery.logs SET head = 2 WHERE name = $1 RETURNING id) INSERT INTO delivery.entries (log, position, kind, body) SELECT id, 2, 1, 'slow' FROM log";
    sqlx::query(take).bind(channel.as_slice()).execute(&mut *slow).await.unwrap();
    let meanwhile = async {
        eventually("the append to wait", async || {
            stack.metric("qpc_delivery_contended_total").await > 0.0
        })
        .await;
        assert_eq!(alice.say(other, 1).await, Ok(2), "another channel does not wait");
        assert_eq!(alice.positions(channel, 1).await, Ok(vec![]));
        slow.commit().await.unwrap();
    };
    assert_eq!(tokio::join!(alice.say(channel, 1), meanwhile).0, Ok(3));
    assert_eq!(alice.positions(channel, 1).await, Ok(vec![2, 3]));
}

#[tokio::test]
async fn appends_on_two_replicas_share_transactions_stay_dense_and_fail_only_alone() {
    const WRITERS: usize = 24;
    const ROUNDS: usize = 25;
    let stack = Stack::builder().split().start().await;
    let replica = stack.replica(Service::Delivery).start().await;
    let alice = Device::register(&stack, "alice").await;
    let elsewhere = Device {
        delivery: DeliveryServiceClient::new(replica.grpc(Service::Gateway)),
        ..alice.clone()
    };
    let channels = join_all((0..3).map(|_| alice.create(&[]))).await;

    let write = async |writer: usize| {
        let (device, mut stored) = ([&alice, &elsewhere][writer % 2], Vec::new());
        for round in 0..ROUNDS {
            let channel = channels[(writer / 2 + round) % 3];
            let messages = [format!("{writer}/{round}/a"), format!("{writer}/{round}/b")];
            let (good, stale) = tokio::join!(
                device.append(channel, 1, CAPABILITY, &messages),
                device.say(channel, 7)
            );
            assert_eq!(stale, Err(ErrorCode::Stale));
            stored.extend(
                (good.unwrap()..).zip(messages).map(|(position, text)| (channel, position, text)),
            );
        }
        stored
    };
    let read = async |&channel: &ChannelId| {
        let mut seen = Vec::new();
        while seen.len() < WRITERS * ROUNDS * 2 / 3 {
            for entry in
                alice.fetch(Log::Channel(channel), seen.len() as u64 + 1).await.unwrap().entries
            {
                assert_eq!(entry.position, seen.len() as u64 + 2, "the reader skipped an entry");
                seen.push((channel, entry.position, String::from_utf8(entry.body.into()).unwrap()));
            }
        }
        seen
    };
    let (stored, seen) =
        tokio::join!(join_all((0..WRITERS).map(write)), join_all(channels.iter().map(read)));
    let (mut stored, mut seen) = (stored.concat(), seen.concat());
    stored.sort();
    seen.sort();
    assert_eq!(stored, seen);
    assert!(
        replica.metric("qpc_delivery_batch_size_count").await
            < replica.metric("qpc_delivery_batch_size_sum").await
    );
}

#[tokio::test]
async fn bounded_each_limit_is_refused_whole_and_cursors_drive_the_queue_depth() {
    let limits = "[limits]\nunread_invitations = 2\nchannel_devices = 2\naccount_channels = 4";
    let stack = Stack::builder().split().config(limits).start().await;
    let (alice, bob, carol) = three_people(&stack).await;
    let depth_is = async |depth: f64| {
        eventually("the queue's depth", async || {
            stack.metric("qpc_delivery_queue_depth").await == depth
        })
        .await
    };
    let new = |roster: Vec<pb::Member>, invited: &[&Device]| {
        alice.commit(commit(ChannelId(rand::random()), 0, roster, invited))
    };
    let pair = || vec![alice.member(true), bob.member(false)];

    assert_eq!(
        new([pair(), vec![carol.member(false)]].concat(), &[]).await,
        Err(ErrorCode::LimitReached)
    );
    let channel = alice.create(&[&bob]).await;
    alice.create(&[&bob]).await;
    assert_eq!(new(pair(), &[&bob]).await, Err(ErrorCode::LimitReached));
    depth_is(2.0).await;
    bob.save_cursor(bob.inbox(), u64::MAX).await;
    depth_is(0.0).await;

    let many = vec!["x".repeat(10_000); 256];
    assert_eq!(
        alice.append(channel, 1, CAPABILITY, &[&many[..], &many[..1]].concat()).await,
        Err(ErrorCode::BadRequest)
    );
    assert_eq!(alice.append(channel, 1, CAPABILITY, &many).await, Ok(2));
    let page = bob.fetch(Log::Channel(channel), 1).await.unwrap();
    assert_eq!((page.entries.len(), page.head), (105, 257));
    alice.save_cursor(Log::Channel(channel), 257).await;
    for position in [200, 100] {
        bob.save_cursor(Log::Channel(channel), position).await;
    }
    depth_is(57.0).await;

    assert_eq!((new(pair(), &[&bob]).await, new(pair(), &[&bob]).await), (Ok(1), Ok(1)));
    assert_eq!(new(vec![alice.member(true)], &[]).await, Err(ErrorCode::LimitReached));
}

#[tokio::test]
async fn retention_takes_only_the_old_beginning_of_a_log_and_says_what_it_took() {
    let mut stack = Stack::builder().split().start().await;
    let (alice, bob) =
        tokio::join!(Device::register(&stack, "alice"), Device::register(&stack, "bob"));
    let channel = alice.create(&[&bob]).await;
    let many = vec!["old".to_owned(); 200];
    alice.append(channel, 1, CAPABILITY, &many).await.unwrap();
    assert_eq!(alice.commit(commit(channel, 1, vec![alice.member(true)], &[])).await, Ok(202));
    alice.append(channel, 202, CAPABILITY, &many).await.unwrap();
    let age = "WITH logs AS (UPDATE delivery.logs SET oldest_at = now() - interval '31 days')
               UPDATE delivery.entries SET stored_at = now() - interval '1 day' * CASE WHEN position <= 400 THEN 31 ELSE 29 END";
    sqlx::query(age).execute(&stack.sql().await).await.unwrap();

    // A replica sweeps as it starts.
    stack.restart().await;
    eventually("the sweep", async || stack.metric("qpc_delivery_expired_total").await >= 401.0)
        .await;
    let alice = Device {
        delivery: DeliveryServiceClient::new(stack.grpc(Service::Delivery, Service::Gateway)),
        ..alice
    };
    let page = alice.fetch(Log::Channel(channel), 1).await.unwrap();
    assert_eq!((page.expired, page.expired_commit, page.head), (400, 202, 402));
    assert_eq!(alice.positions(channel, 1).await, Ok(vec![401, 402]));
    let left = "SELECT (SELECT count(*) FROM delivery.entries), (SELECT count(*) FROM delivery.readers WHERE until IS NOT NULL)";
    assert_eq!(
        sqlx::query_as::<_, (i64, i64)>(left).fetch_one(&stack.sql().await).await.unwrap(),
        (2, 0)
    );
}

#[tokio::test]
async fn a_database_connection_that_goes_silent_is_given_up() {
    let stack = Stack::builder().split().start().await;
    let alice = Device::register(&stack, "alice").await;
    let channel = alice.create(&[]).await;
    // The writer is inside its statement when its connection stops.
    let sql = stack.sql().await;
    let mut hold = sql.begin().await.unwrap();
    sqlx::query("LOCK delivery.entries IN EXCLUSIVE MODE").execute(&mut *hold).await.unwrap();
    let freeze = async {
        let waiting = "SELECT pid FROM pg_locks WHERE NOT granted";
        let writer = eventually_some("the writer", async || {
            sqlx::query_scalar::<_, i32>(waiting).fetch_optional(&sql).await.unwrap()
        })
        .await;
        signal(writer.unsigned_abs(), Signal::SIGSTOP);
        hold.rollback().await.unwrap();
        writer.unsigned_abs()
    };
    let (cut_off, writer) = tokio::join!(alice.say(channel, 1), freeze);
    let resumed = tokio::time::timeout(Duration::from_secs(60), async {
        while alice.say(channel, 1).await.is_err() {}
    })
    .await;
    signal(writer, Signal::SIGCONT);
    assert_eq!((cut_off, resumed), (Err(ErrorCode::Unavailable), Ok(())));
}

#[tokio::test]
async fn bounded_one_account_cannot_use_up_anothers_channels() {
    let stack = Stack::builder().split().start().await;
    let (alice, bob, carol) = three_people(&stack).await;
    let with_bob = |creator: &Device| {
        commit(ChannelId(rand::random()), 0, vec![creator.member(true), bob.member(false)], &[])
    };
    for _ in 0..500 {
        assert_eq!(alice.commit(with_bob(&alice)).await, Ok(1));
    }
    assert_eq!(alice.commit(with_bob(&alice)).await, Err(ErrorCode::LimitReached));
    assert_eq!(carol.commit(with_bob(&carol)).await, Ok(1));
}
