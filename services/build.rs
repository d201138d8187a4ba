//! The build script of every service that has tables.

fn main() {
    println!("cargo::rerun-if-changed=migrations");
    println!("cargo::rerun-if-env-changed=QPC_SQLX_PREPARE");
    // Queries are checked against `.sqlx/`, even where DATABASE_URL happens to be set.
    if std::env::var_os("QPC_SQLX_PREPARE").is_none() {
        println!("cargo::rustc-env=SQLX_OFFLINE=true");
    }
}
