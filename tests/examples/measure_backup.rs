//! Measures `backup create` and `backup restore` beside plain `pg_dump` and `pg_restore`.
//!
//! Run it with `make measure-backup`, or with `ENTRIES=5000` for other sizes. It reads memory from
//! `/proc`, so it needs Linux.

use std::{
    env, fs,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use qpc_tests::{Program, Stack, megabytes};
use sqlx::{AssertSqlSafe, PgPool};

const SIZES: [i64; 2] = [100_000, 1_000_000];
const ROUNDS: usize = 3;
const LOGS: i64 = 1000;

/// An entry is this many SHA-512 hashes, which compress no better than ciphertext.
const HASHES: i32 = 8;

const MOST_RATIO: f64 = 2.0;
const MOST_MEGABYTES: f64 = 200.0;

#[derive(Default)]
struct Runs {
    seconds: Vec<f64>,
    megabytes: f64,
}

#[tokio::main]
async fn main() -> Result<()> {
    let given = env::args().skip(1).map(|size| size.parse()).collect::<Result<Vec<i64>, _>>()?;
    let mut is_met = true;
    for entries in if given.is_empty() { SIZES.into() } else { given } {
        is_met &= measure(entries).await?;
    }
    ensure!(is_met, "the aim is at most {MOST_RATIO} times as long, in under {MOST_MEGABYTES} MB");
    Ok(())
}

/// The programs take turns, so that the machine's load falls on each alike. Both restores go into a new
/// database of the same server.
async fn measure(entries: i64) -> Result<bool> {
    let stack = Stack::start().await;
    let (sql, programs) = (stack.sql().await, stack.postgres_programs().await);
    fill(&sql, entries).await?;
    let [key, dump, archive] = ["key", "dump", "archive"].map(|name| stack.path(name));
    Program::new("age-keygen").arg("-o").arg(&key).run().await.ok();
    let recipient = Program::new("age-keygen").arg("-y").arg(&key).run().await.ok().stdout;
    let copy = stack.owner_url().strip_suffix("qpc").unwrap_or_default().to_owned() + "copy";

    let [mut pg_dump, mut create, mut pg_restore, mut restore, mut to_folder] =
        <[Runs; 5]>::default();
    for round in 0..ROUNDS {
        // Without compression, which is the fastest that it can be.
        pg_dump
            .add(
                Program::new(programs.join("pg_dump"))
                    .args(["-Fc", "-Z0", stack.owner_url(), "-f"])
                    .arg(&dump),
            )
            .await;
        let ops = Program::ops().arg("--data-dir").arg(stack.dir());
        create
            .add(
                ops.args([
                    "backup",
                    "create",
                    "--yes",
                    "--recipient",
                    recipient.trim(),
                    "--output",
                ])
                .arg(&archive),
            )
            .await;

        renew_copy(&sql).await?;
        pg_restore
            .add(Program::new(programs.join("pg_restore")).args(["-d", &copy]).arg(&dump))
            .await;
        renew_copy(&sql).await?;
        let restoring =
            || Program::ops().args(["backup", "restore"]).arg(&archive).arg("--identity").arg(&key);
        let ops = restoring().env("QPC_DATABASE_URL", &copy).env("QPC_DB_KEY", stack.db_key());
        restore.add(ops.env("QPC_DATA_DIR", stack.path(&format!("data-{round}")))).await;
        let restored: i64 = sqlx::query_scalar("SELECT count(*) FROM delivery.entries")
            .fetch_one(&PgPool::connect(&copy).await?)
            .await?;
        ensure!(restored == entries, "{restored} of {entries} entries were restored");
        renew_copy(&sql).await?;
        to_folder.add(restoring().arg("--data-dir").arg(stack.path("folder"))).await;
        fs::remove_dir_all(stack.path("folder"))?;
    }

    println!(
        "{entries} entries of {} bytes, in an archive of {:.0} MB; medians of {ROUNDS} runs",
        64 * HASHES,
        fs::metadata(&archive)?.len() as f64 / 1e6
    );
    let mut is_met = true;
    for (name, own, plain_name, plain) in [
        ("backup create", &create, "pg_dump", &pg_dump),
        ("backup restore", &restore, "pg_restore", &pg_restore),
    ] {
        let ratio = own.median() / plain.median();
        println!(
            "  {name}: {:.2} s, {ratio:.2} times {plain_name}'s {:.2} s; at most {:.0} MB",
            own.median(),
            plain.median(),
            own.megabytes
        );
        is_met &= ratio <= MOST_RATIO && own.megabytes < MOST_MEGABYTES;
    }
    println!(
        "  backup restore --data-dir, which also sets PostgreSQL up: {:.2} s",
        to_folder.median()
    );
    Ok(is_met)
}

impl Runs {
    async fn add(&mut self, program: Program) {
        let (started, mut running) = (Instant::now(), program.spawn());
        while !running.has_ended() {
            self.megabytes = self.megabytes.max(peak_with_clients(running.pid()));
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.seconds.push(started.elapsed().as_secs_f64());
        running.wait().await.ok();
    }

    fn median(&self) -> f64 {
        let mut seconds = self.seconds.clone();
        seconds.sort_by(f64::total_cmp);
        seconds[seconds.len() / 2]
    }
}

/// Of a process, and of the `pg_dump` or `pg_restore` that it runs.
fn peak_with_clients(pid: u32) -> f64 {
    let children =
        fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    let is_client = |child: &u32| {
        fs::read_to_string(format!("/proc/{child}/comm")).is_ok_and(|name| name.starts_with("pg_"))
    };
    let clients =
        children.split_whitespace().filter_map(|child| child.parse().ok()).filter(is_client);
    clients.chain([pid]).map(|pid| megabytes(pid, "VmHWM")).sum()
}

/// By SQL, since a million sends would take far longer than all that is measured.
async fn fill(sql: &PgPool, entries: i64) -> Result<()> {
    let insert = "WITH made AS (
            INSERT INTO delivery.logs (kind, name, head, oldest_at)
            SELECT 1, sha256(int8send(n)), ($1 + $2 - n) / $2, now() FROM generate_series(1, $2) AS n RETURNING id, head)
        INSERT INTO delivery.entries (log, position, kind, body)
        SELECT id, at, 1, (SELECT string_agg(sha512(int8send(id) || int8send(at) || int4send(part)), '') FROM generate_series(1, $3) AS part)
        FROM made, generate_series(1, head) AS at";
    sqlx::query(insert).bind(entries).bind(LOGS).bind(HASHES).execute(sql).await?;
    sqlx::raw_sql("VACUUM ANALYZE").execute(sql).await?;
    Ok(())
}

/// The checkpoint keeps one run's writes out of the next one's time.
async fn renew_copy(sql: &PgPool) -> Result<()> {
    for statement in
        ["DROP DATABASE IF EXISTS copy WITH (FORCE)", "CREATE DATABASE copy", "CHECKPOINT"]
    {
        sqlx::raw_sql(AssertSqlSafe(statement)).execute(sql).await?;
    }
    Ok(())
}
