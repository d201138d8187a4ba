//! The cache service. With `QPC_TEST_BUCKET=1` the same tests run on an S3 server.

mod api;
mod attachments;
mod faults;
mod keys;
mod room;
mod transfers;

use qpc_tests::{Blobs, Stack, eventually};
use sqlx::PgPool;

const MIB: usize = 1 << 20;

/// Bytes that differ for each seed, and in each part.
fn noise(seed: &str, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

async fn count(sql: &PgPool, query: &'static str) -> i64 {
    sqlx::query_scalar(query).fetch_one(sql).await.unwrap()
}

/// Waits until the store holds just the blobs of stored files. Holds are ended, as time would.
async fn wait_until_tidy(stack: &Stack, blobs: &Blobs) {
    let sql = stack.sql().await;
    eventually("the store to match the index", async || {
        sqlx::query("UPDATE cache.files SET held_until = now() WHERE state <> 'stored'").execute(&sql).await.unwrap();
        let needed: Vec<String> = sqlx::query_scalar(
            "SELECT DISTINCT encode(blobs.hash, 'hex') || '-' || blob FROM cache.files
             JOIN cache.parts ON file = files.id JOIN cache.blobs ON blobs.id = blob WHERE state = 'stored'",
        )
        .fetch_all(&sql)
        .await
        .unwrap();
        let names = blobs.names().await;
        names.len() == needed.len() && needed.iter().all(|one| names.iter().any(|name| name.ends_with(one)))
    })
    .await;
}
