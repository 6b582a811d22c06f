//! Runs command lines as a user would, from the root of the checkout.

use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

pub(crate) const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub(crate) fn context() -> String {
    std::env::var("ATOLL_TEST_CONTEXT").expect(
        "these tests need Kubernetes: run e2e/cluster/test, or name a kubeconfig context that they \
         may use in ATOLL_TEST_CONTEXT",
    )
}

/// A shell whose `kubectl` and `helm` are tied to the test's context and namespace.
pub(crate) struct Shell {
    pub(crate) namespace: String,
}

impl Shell {
    pub(crate) fn command(&self, line: &str) -> Command {
        let tools = r#"set -euo pipefail
            kubectl() { command kubectl --context "$CONTEXT" --namespace "$NAMESPACE" "$@"; }
            helm() { command helm --kube-context "$CONTEXT" --namespace "$NAMESPACE" "$@"; }"#;
        let mut command = Command::new("bash");
        command.arg("-c").arg(format!("{tools}\n{line}")).current_dir(ROOT).kill_on_drop(true);
        command.env("CONTEXT", context()).env("NAMESPACE", &self.namespace);
        command
    }

    /// The standard output of a line, or its standard error if it fails.
    pub(crate) async fn attempt(&self, line: &str, input: &str) -> Result<String, String> {
        let mut command = self.command(line);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let output = child.wait_with_output().await.unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match output.status.success() {
            true => Ok(text(&output.stdout)),
            false => Err(text(&output.stderr) + &text(&output.stdout)),
        }
    }

    pub(crate) async fn run(&self, line: &str) -> String {
        self.attempt(line, "").await.unwrap_or_else(|error| panic!("{line}: {error}"))
    }

    /// Runs a line that must fail and say `expected`.
    pub(crate) async fn fails(&self, line: &str, expected: &str) {
        let error = self.attempt(line, "").await.expect_err(line);
        assert!(error.contains(expected), "{line}: {error}");
    }

    /// Applies one of Atoll's resources. `spec` is YAML on one line.
    pub(crate) async fn try_apply(
        &self,
        kind: &str,
        name: &str,
        spec: &str,
    ) -> Result<String, String> {
        let yaml = format!(
            "{{apiVersion: atoll.dev/v1alpha1, kind: {kind}, metadata: {{name: '{name}'}}, spec: {spec}}}"
        );
        self.attempt("kubectl apply -f -", &format!("---\n{yaml}")).await
    }

    pub(crate) async fn apply(&self, kind: &str, name: &str, spec: &str) {
        self.try_apply(kind, name, spec).await.unwrap();
    }

    /// Merges JSON into the `spec` of a resource such as `buddygroup/quickstart`.
    pub(crate) async fn patch(&self, resource: &str, spec: &str) {
        self.run(&format!(r#"kubectl patch {resource} --type merge -p '{{"spec": {spec}}}'"#))
            .await;
    }

    /// Runs a line at once and ignores its failure, as a destructor must.
    pub(crate) fn clean_up(&self, line: &str) {
        let output = self.command(line).into_std().output().unwrap();
        if std::thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
        }
    }
}
