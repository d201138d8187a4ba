//! Runs the two versions of Helm on the chart.

use std::{
    env,
    path::{Path, PathBuf},
};

use qpc_tests::{Output, Program};

use crate::manifests::Manifests;

/// Between them, these files turn every option of the chart on and off.
pub(crate) const VALUE_SETS: [&str; 6] = [
    "helm/values.yaml",
    "helm/examples/production.yaml",
    "helm/examples/existing.yaml",
    "tests/chart/values/everything.yaml",
    "tests/chart/values/least.yaml",
    "tests/chart/values/restoring.yaml",
];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Helm {
    Three,
    Four,
}

impl Helm {
    pub(crate) const BOTH: [Self; 2] = [Self::Three, Self::Four];

    pub(crate) fn path(self) -> PathBuf {
        match self {
            Self::Three => tool("helm/helm3", "helm"),
            Self::Four => tool("helm/helm", "helm"),
        }
    }

    pub(crate) fn command(self) -> Program {
        without_cluster(Program::new(self.path()))
    }

    /// `helm template` in the namespace `ns`.
    pub(crate) async fn template(self, release: &str, arguments: &[&str]) -> Output {
        let command = self.command().current_dir(checkout(""));
        command.args(["template", release, "helm", "--namespace=ns"]).args(arguments).run().await
    }

    /// The objects of the release `chat`.
    pub(crate) async fn render(self, arguments: &[&str]) -> Manifests {
        Manifests::parse(&self.template("chat", arguments).await.ok().stdout)
    }
}

/// Keeps a program from the clusters and the Helm settings of whoever runs the tests.
pub(crate) fn without_cluster(program: Program) -> Program {
    let names = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    names
        .filter(|name| name.starts_with("HELM_") || name.starts_with("KUBE"))
        .fold(program, |program, name| program.env_remove(&name))
        .env("KUBECONFIG", "/dev/null")
}

pub(crate) fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// What `scripts/setup PART` leaves at `path` under `.cache`.
pub(crate) fn tool(path: &str, part: &str) -> PathBuf {
    let path = checkout(".cache").join(path);
    assert!(path.exists(), "{} is missing; run `scripts/setup {part}`", path.display());
    path
}
