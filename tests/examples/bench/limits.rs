//! The server alone: large groups, many connections, much data, and a long time.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use crate::{
    compare::{PAIRS, RATE, ROUNDS},
    contenders::{Ours, report},
    scores::{Rounds, Scores, figure, late_growth, show},
};

/// Entries, channels and users of the smaller of two servers.
const STORED: (u32, u32, u32) = (300_000, 10_000, 1000);

const SOAK_MINUTES: u64 = 30;
const SOAK_RATE: u32 = 2000;

/// Whole MLS clients, logins and catching up. They have no targets.
pub(crate) async fn clients() {
    let ours = Ours::start().await;
    for load in [
        "pairs --mls --pairs 16",
        "pairs --mls --pairs 1",
        "logins --accounts 32",
        "catch-up --messages 50000",
    ] {
        show(load, ours.bench(load).await);
    }
}

/// What a message costs when each reader gets few, and so saves its cursor after every one.
pub(crate) async fn sizing() {
    let ours = Ours::start().await;
    for rate in [100, 1000] {
        let load = format!("pairs --pairs {} --rate {rate}", 2 * rate);
        show(&load, ours.bench(&load).await);
    }
}

pub(crate) async fn fan_out(scores: &mut Scores) {
    let report = show("1,000 devices", Ours::start().await.bench("fan-out --devices 1000").await);
    scores.at_least(
        "deliveries a second in a group of 1,000",
        figure(&report, "deliveries_per_second"),
        50_000.0,
    );
}

pub(crate) async fn idle(scores: &mut Scores) {
    for transport in ["quic", "tcp"] {
        let load = format!("--connections 10000 --transport {transport}");
        let idle =
            show("idle", Ours::start().await.bench(&format!("idle {load} --seconds 30")).await);
        let memory = figure(&idle, "kb_per_connection");
        scores.at_most(
            &format!("kB for each of 10,000 idle connections over {transport}"),
            memory,
            50.0,
        );

        let mut ours = Ours::start().await;
        let mut storm = ours.spawn(&format!("storm {load} --await-restart"));
        storm.wait_for("waiting for the gateway").await;
        ours.restart_gateway().await;
        let seconds = figure(&show("storm", report(storm).await), "all_back_seconds");
        scores.at_most(&format!("seconds until all are back over {transport}"), seconds, 60.0);
    }
}

/// All three grow at once.
pub(crate) async fn growth(scores: &mut Scores) {
    let mut servers = Vec::new();
    for times in [1, 10] {
        let (ours, (entries, channels, users)) = (Ours::start().await, STORED);
        ours.bench(&format!("idle --connections {} --seconds 0.1", times * users)).await;
        let fill = format!(
            "WITH logs AS (
                 INSERT INTO delivery.logs (kind, name, head, last_commit, capability_hash, oldest_at)
                 SELECT 1, uuid_send(gen_random_uuid()), {each}, 1, sha256(''), now() FROM generate_series(1, {count}) RETURNING id
             ), readers AS (
                 INSERT INTO delivery.readers SELECT id, uuid_send(gen_random_uuid()), 1, NULL, {each} FROM logs, generate_series(1, 2)
             )
             INSERT INTO delivery.entries (log, position, kind, body)
             SELECT id, position, 1, convert_to(repeat(md5(id || '/' || position), 16), 'UTF8')
             FROM logs, generate_series(1, {each}) AS position",
            each = entries / channels,
            count = times * channels,
        );
        for statement in [fill, "VACUUM ANALYZE".into(), "CHECKPOINT".into()] {
            ours.ground.sql(statement).await;
        }
        servers.push((format!("{times} times the data"), ours));
    }
    let [small, large] = take_turns(servers).await;
    scores.at_least("throughput with ten times the data, as a share", large / small, 0.8);
}

pub(crate) async fn replicas() {
    let mut servers = Vec::new();
    for count in [1, 2] {
        servers.push((format!("{count} of delivery"), Ours::start_with(count, &[]).await));
    }
    let [one, two] = take_turns(servers).await;
    println!("two replicas of delivery on the same cores carry {:.2} times as much", two / one);
}

/// The median throughput of each.
async fn take_turns(servers: Vec<(String, Ours)>) -> [f64; 2] {
    let mut rounds = <[Rounds; 2]>::default();
    for _ in 0..ROUNDS {
        for ((label, ours), rounds) in servers.iter().zip(&mut rounds) {
            rounds.add(label, ours.bench(&format!("pairs --pairs {PAIRS} --seconds 5")).await);
        }
    }
    rounds.map(|rounds| rounds.median(RATE))
}

pub(crate) async fn soak(scores: &mut Scores) -> Result<()> {
    let ours = Ours::start_with(1, &[("QPC_DELIVERY_RETENTION", "60s")]).await;
    let seconds = 60 * SOAK_MINUTES;
    let mut run =
        ours.spawn(&format!("pairs --pairs {PAIRS} --rate {SOAK_RATE} --seconds {seconds}"));
    run.wait_for("measuring").await;
    let (mut memory, mut tables) = (Vec::new(), Vec::new());
    let mut database = ours.ground.postgres.connect().await;
    for _ in 0..SOAK_MINUTES {
        sleep(Duration::from_secs(60)).await;
        let size = "SELECT sum(pg_total_relation_size(relid))::float8 / 1e6 FROM pg_stat_user_tables WHERE schemaname = 'delivery'";
        tables.push(sqlx::query_scalar::<_, f64>(size).fetch_one(&mut database).await?);
        memory.push(ours.resident_megabytes());
    }
    show("soak", report(run).await);
    println!(
        "each minute, in MB: the services' memory {memory:.0?}, and delivery's tables {tables:.0?}"
    );
    scores.at_most(
        "memory in the soak's last third, as a multiple of the second's",
        late_growth(&memory),
        1.1,
    );
    scores.at_most("delivery's tables, likewise", late_growth(&tables), 1.1);
    Ok(())
}
