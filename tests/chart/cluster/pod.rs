//! One pod's life, from its binding to its removal.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use futures::StreamExt;
use qpc_runtime::lock;
use qpc_tests::{Output, Program};
use serde_json::{Value, json};
use testcontainers::core::client::docker_client_instance;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    kubelet::{Kubelet, NODE},
    machine::{Container, succeeds},
};
use crate::manifests::{container, items, name, named, text, texts};

/// A pod whose container has started.
pub(super) struct Started {
    pod: Value,
    container: Container,
    /// `None` if it ended at once.
    pub(super) address: Option<IpAddr>,
}

impl Kubelet {
    /// `grace` gets the seconds that the pod has left, once it is deleted.
    pub(super) async fn run_pod(&self, pod: Value, mut grace: watch::Receiver<Option<u64>>) {
        let mut deleted = async || grace.wait_for(Option::is_some).await.unwrap().unwrap();
        let path = format!("pods/{}", name(&pod));
        let binding = json!({"metadata": {"name": name(&pod)}, "target": {"name": NODE}});
        self.api.call("POST", &format!("{path}/binding"), &binding).await;

        let volumes = loop {
            match self.volumes(&pod).await {
                None if timeout(Duration::from_millis(500), deleted()).await.is_err() => {}
                volumes => break volumes,
            }
        };
        if let Some(volumes) = volumes {
            let container = self.start_container(&pod, &volumes).await;
            let address = container.get_bridge_ip_address().await.ok();
            let started = Arc::new(Started { pod: pod.clone(), container, address });
            lock(&self.pods).insert(name(&pod).into(), started.clone());
            self.report(&started, false, None).await;

            // Nothing here is started again, since no pod of the chart has a reason to fail.
            let is_service = pod["spec"]["restartPolicy"] == "Always";
            let was_stopped = tokio::select! {
                () = started.ended() => false,
                () = async { started.stop(deleted().await).await } => true,
                () = self.follow_readiness(&started) => unreachable!(),
                () = started.fails_liveness() => panic!("{} is not alive", name(&pod)),
            };
            let code = started.container.exit_code().await.unwrap();
            let was_deleted = was_stopped || timeout(Duration::ZERO, deleted()).await.is_ok();
            let is_job = pod["metadata"]["ownerReferences"][0]["kind"] == "Job";
            if (is_service && !(was_deleted && code == Some(0)))
                || (is_job && !was_deleted && code != Some(0))
            {
                panic!("{} ended with {code:?}:\n{}", name(&pod), started.log().await);
            }
            self.report(&started, false, code).await;
            deleted().await;
            lock(&self.pods).retain(|_, other| !Arc::ptr_eq(other, &started));
        }
        let now =
            json!({"gracePeriodSeconds": 0, "preconditions": {"uid": pod["metadata"]["uid"]}});
        self.api.call("DELETE", &path, &now).await;
    }

    async fn follow_readiness(&self, started: &Started) {
        let probe = &container(&started.pod)["readinessProbe"];
        let (mut is_ready, mut failures) = (false, 0);
        loop {
            failures =
                if probe.is_null() || started.passes(probe).await { 0 } else { failures + 1 };
            let stays = is_ready && Some(failures) < probe["failureThreshold"].as_u64();
            if is_ready != (failures == 0 || stays) {
                is_ready = !is_ready;
                self.report(started, is_ready, None).await;
            }
            sleep(seconds(&probe["periodSeconds"])).await;
        }
    }

    async fn report(&self, started: &Started, is_ready: bool, code: Option<i64>) {
        let (pod, spec) = (&started.pod, container(&started.pod));
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let condition = |kind, holds| {
            let status = if holds { "True" } else { "False" };
            json!({"type": kind, "status": status, "lastTransitionTime": now})
        };
        let (phase, state) = match code {
            None => ("Running", json!({"running": {}})),
            Some(0) => ("Succeeded", json!({"terminated": {"exitCode": 0}})),
            Some(code) => ("Failed", json!({"terminated": {"exitCode": code}})),
        };
        let status = json!({
            "phase": phase,
            "podIP": started.address,
            "podIPs": started.address.map(|address| [json!({"ip": address})]),
            "conditions": [condition("PodScheduled", true), condition("Ready", is_ready)],
            "containerStatuses": [{
                "name": spec["name"], "image": spec["image"], "imageID": "",
                "ready": is_ready, "restartCount": 0, "state": state,
            }],
        });
        let patch = json!({"status": status});
        self.api.call("PATCH", &format!("pods/{}/status", name(pod)), &patch).await;
    }
}

impl Started {
    pub(super) async fn log(&self) -> String {
        let output = self.container.stdout_to_vec().await.unwrap();
        let errors = self.container.stderr_to_vec().await.unwrap();
        String::from_utf8_lossy(&[output, errors].concat()).into()
    }

    pub(super) async fn execute(&self, command: Vec<String>) -> Output {
        Program::new("docker").args(["exec", self.container.id()]).args(command).run().await
    }

    async fn ended(&self) {
        let docker = docker_client_instance().await.unwrap();
        docker.wait_container(self.container.id(), None).next().await;
    }

    /// The hook, then the image's stop signal, and SIGKILL when the grace is over.
    async fn stop(&self, grace: u64) {
        let (grace, began) = (Duration::from_secs(grace), Instant::now());
        if let Some(hook) = container(&self.pod).pointer("/lifecycle/preStop") {
            let hook = succeeds(&self.container, texts(&hook["exec"]["command"]));
            assert_eq!(timeout(grace, hook).await, Ok(true), "preStop of {}", name(&self.pod));
        }
        let left = grace.saturating_sub(began.elapsed()).as_secs().max(2);
        self.container.stop_with_timeout(Some(left.try_into().unwrap())).await.unwrap();
    }

    async fn fails_liveness(&self) {
        let probe = &container(&self.pod)["livenessProbe"];
        let mut failures = 0;
        while probe.is_null() || Some(failures) < probe["failureThreshold"].as_u64() {
            sleep(seconds(&probe["periodSeconds"])).await;
            failures = if probe.is_null() || self.passes(probe).await { 0 } else { failures + 1 };
        }
    }

    async fn passes(&self, probe: &Value) -> bool {
        let attempt = async {
            if let command @ [_, ..] = items(&probe["exec"]["command"]) {
                return succeeds(&self.container, command.iter().map(text)).await;
            }
            let port = named(&container(&self.pod)["ports"], text(&probe["httpGet"]["port"]));
            let port = port["containerPort"].as_u64().unwrap().try_into().unwrap();
            let Some(address) = self.address else { return false };
            let answer =
                qpc_tests::get(SocketAddr::new(address, port), text(&probe["httpGet"]["path"]));
            answer.await.is_some_and(|(status, _)| (200..400).contains(&status))
        };
        timeout(seconds(&probe["timeoutSeconds"]), attempt).await == Ok(true)
    }
}

fn seconds(count: &Value) -> Duration {
    Duration::from_secs(count.as_u64().unwrap_or(10))
}
