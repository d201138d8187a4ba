//! Ways to break a stack. `dev` restarts whatever dies, so to keep a part down is to spoil one of
//! its files for a while.

use std::{fs, path::PathBuf};

use nix::sys::signal::Signal;
use qpc_rpc::Service;

use super::Stack;
use crate::{Program, eventually, eventually_some, get, is_running, signal};

impl Stack {
    /// SIGKILL for `dev` and every process under it, PostgreSQL's too.
    pub async fn kill(&mut self) {
        // Paused, neither can start another process, nor react to the end of one.
        self.process().signal(Signal::SIGSTOP);
        let mut doomed = self.children();
        if let Some(postgres) = self.pid_of("postgres") {
            signal(postgres, Signal::SIGSTOP);
            doomed.extend(children_of(postgres).await);
        }
        doomed.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
        self.process().kill().await;
        self.paused.lock().expect("no test thread panicked").clear();
        eventually("the processes to die", async || !doomed.iter().any(|&pid| is_running(pid)))
            .await;
    }

    /// The pid of `service` in a split stack.
    pub async fn pid(&self, service: Service) -> u32 {
        assert!(self.settings.split, "only a split stack has a process for each service");
        eventually_some("the service to run", async || self.pid_of(service.name())).await
    }

    pub async fn postgres_pid(&self) -> u32 {
        eventually_some("PostgreSQL to run", async || self.pid_of("postgres")).await
    }

    /// SIGKILL for one service. `dev` starts it again; see [`Stack::wait_until_ready`].
    pub async fn kill_service(&self, service: Service) {
        end(self.pid(service).await, Signal::SIGKILL).await;
    }

    /// SIGTERM for one service, which stays down until [`Stack::start_service`].
    pub async fn stop_service(&self, service: Service) {
        self.end_service(service, Signal::SIGTERM).await;
    }

    /// The same by SIGKILL.
    pub async fn kill_and_keep_down(&self, service: Service) {
        self.end_service(service, Signal::SIGKILL).await;
    }

    async fn end_service(&self, service: Service, how: Signal) {
        let (pid, (key, hidden)) = (self.pid(service).await, self.key_files(service));
        fs::rename(key, hidden).expect("hiding the service's key");
        end(pid, how).await;
    }

    pub async fn start_service(&self, service: Service) {
        let (key, hidden) = self.key_files(service);
        fs::rename(hidden, key).expect("the service was stopped");
        self.wait_for_service(service).await;
    }

    /// SIGSTOP for one service: its connections stay open, and nothing answers.
    pub async fn pause_service(&self, service: Service) {
        self.pause(self.pid(service).await);
    }

    /// SIGSTOP for PostgreSQL and its connections.
    pub async fn pause_postgres(&self) {
        let postgres = self.postgres_pid().await;
        self.pause(postgres);
        children_of(postgres).await.into_iter().for_each(|pid| self.pause(pid));
    }

    /// SIGCONT for all that was paused.
    pub fn resume_all(&self) {
        if let Ok(mut paused) = self.paused.lock() {
            paused.drain(..).for_each(|pid| signal(pid, Signal::SIGCONT));
        }
    }

    /// SIGKILL for PostgreSQL's main process. `dev` starts it again.
    pub async fn kill_postgres(&self) {
        end(self.postgres_pid().await, Signal::SIGKILL).await;
    }

    /// Shuts PostgreSQL down. It stays down until [`Stack::start_postgres`].
    pub async fn stop_postgres(&self) {
        let pid = self.postgres_pid().await;
        fs::write(self.postgres_settings(), "stopped by a test\n").expect("spoiling the settings");
        end(pid, Signal::SIGINT).await;
    }

    pub async fn start_postgres(&self) {
        fs::write(self.postgres_settings(), "").expect("mending the settings");
        self.wait_for_postgres().await;
    }

    /// Waits until the database answers and every process says that it is ready.
    pub async fn wait_until_ready(&self) {
        self.wait_for_postgres().await;
        for service in Service::ALL {
            self.wait_for_service(service).await;
        }
    }

    async fn wait_for_service(&self, service: Service) {
        let address = self.metrics_address(service);
        let is_ready = async || matches!(get(address, "/readyz").await, Some((200, _)));
        eventually(&format!("{service} to be ready"), is_ready).await;
    }

    async fn wait_for_postgres(&self) {
        use sqlx::{Connection, PgConnection};
        let answers = async || PgConnection::connect(self.owner_url()).await.is_ok();
        eventually("PostgreSQL to answer", answers).await;
    }

    fn pause(&self, pid: u32) {
        self.paused.lock().expect("no test thread panicked").push(pid);
        signal(pid, Signal::SIGSTOP);
    }

    fn key_files(&self, service: Service) -> (PathBuf, PathBuf) {
        let key = self.dir.join(format!("internal/{service}-key.pem"));
        (key.clone(), key.with_extension("hidden"))
    }

    fn postgres_settings(&self) -> PathBuf {
        self.dir.join("postgres/data/postgresql.auto.conf")
    }
}

async fn end(pid: u32, how: Signal) {
    signal(pid, how);
    eventually("a process to end", async || !is_running(pid)).await;
}

async fn children_of(parent: u32) -> Vec<u32> {
    let listing = match fs::read_to_string(format!("/proc/{parent}/task/{parent}/children")) {
        Ok(listing) => listing,
        Err(_) => Program::new("pgrep").args(["-P", &parent.to_string()]).run().await.stdout,
    };
    listing.split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
}
