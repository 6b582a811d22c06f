//! An API server on loopback with one namespace, whose calls can fail or hang. It runs no pods.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::broadcast;

pub(crate) const NAMESPACE: &str = "default";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    /// Every such call gets an error.
    Fails,
    /// The next such call is never answered.
    HangsOnce,
}

/// Objects are named by paths such as `pods/a-node-0`.
pub(crate) struct ApiServer {
    pub(crate) url: Uri,
    objects: Mutex<BTreeMap<String, Value>>,
    /// By method and path, such as `GET leases/operator`.
    pub(crate) faults: Mutex<BTreeMap<String, Fault>>,
    changes: broadcast::Sender<(String, Value)>,
}

impl ApiServer {
    pub(crate) async fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Arc::new(Self {
            url: format!("http://{}", listener.local_addr().unwrap()).parse().unwrap(),
            objects: Mutex::default(),
            faults: Mutex::default(),
            changes: broadcast::Sender::new(1024),
        });
        let routes = Router::new().fallback(answer).with_state(server.clone());
        tokio::spawn(async move { axum::serve(listener, routes).await });
        server
    }

    /// Null if there is none.
    pub(crate) fn get(&self, path: &str) -> Value {
        self.objects.lock().get(path).cloned().unwrap_or_default()
    }

    pub(crate) fn list(&self, plural: &str) -> Vec<Value> {
        let (objects, prefix) = (self.objects.lock(), format!("{plural}/"));
        let own = objects.iter().filter(|(path, _)| path.starts_with(&prefix));
        own.map(|(_, object)| object.clone()).collect()
    }

    /// Merges `patch` into an object, which is made if it is missing.
    pub(crate) fn put(&self, path: &str, patch: Value) -> Value {
        let (plural, name) = path.split_once('/').unwrap();
        let mut objects = self.objects.lock();
        let object = objects.entry(path.into()).or_insert_with(|| {
            let uid = rand::random::<u64>().to_string();
            json!({ "metadata": {
                "name": name, "namespace": NAMESPACE, "uid": uid, "resourceVersion": "1",
            } })
        });
        merge(object, patch);
        if plural == "persistentvolumeclaims" {
            object["status"] = json!({ "phase": "Bound" });
        }
        let _ = self.changes.send((plural.into(), json!({ "type": "MODIFIED", "object": object })));
        object.clone()
    }

    pub(crate) fn delete(&self, path: &str) -> Value {
        let object = self.objects.lock().remove(path).unwrap();
        let plural = path.split_once('/').unwrap().0;
        let _ = self.changes.send((plural.into(), json!({ "type": "DELETED", "object": object })));
        object
    }

    /// It keeps no history, so it begins with every object, in case one is newer than the last list.
    fn watch(&self, plural: String) -> Response {
        let changes = stream::unfold(self.changes.subscribe(), |mut changes| async move {
            Some((changes.recv().await.ok()?, changes))
        });
        let present = self.list(&plural).into_iter();
        let present = present.map(|object| json!({ "type": "MODIFIED", "object": object }));
        let own = changes.filter_map(move |(kind, event)| ready((kind == plural).then_some(event)));
        let events = stream::iter(present).chain(own);
        Body::from_stream(events.map(|event| Ok::<_, Infallible>(format!("{event}\n"))))
            .into_response()
    }
}

async fn answer(
    State(server): State<Arc<ApiServer>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let path = uri.path().split_once(&format!("/namespaces/{NAMESPACE}/")).unwrap().1;
    let call = format!("{method} {path}");
    let fault = server.faults.lock().get(&call).copied();
    if fault == Some(Fault::HangsOnce) {
        server.faults.lock().remove(&call);
        return std::future::pending().await;
    }
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let applies = headers.get("content-type").is_some_and(|t| t == "application/apply-patch+yaml");
    let (is_status, path) = (path.ends_with("/status"), path.trim_end_matches("/status"));
    let object = match method.as_str() {
        _ if fault.is_some() => return failure(StatusCode::INTERNAL_SERVER_ERROR, "InternalError"),
        "GET" if uri.query().is_some_and(|query| query.contains("watch=true")) => {
            return server.watch(path.into());
        }
        "GET" if !path.contains('/') => json!({
            "apiVersion": "v1", "kind": "List", "metadata": { "resourceVersion": "1" },
            "items": server.list(path),
        }),
        "POST" => {
            let path = format!("{path}/{}", body["metadata"]["name"].as_str().unwrap());
            if !server.get(&path).is_null() {
                return failure(StatusCode::CONFLICT, "AlreadyExists");
            }
            server.put(&path, body)
        }
        "PATCH" if applies && !is_status => server.put(path, body),
        _ if server.get(path).is_null() => return failure(StatusCode::NOT_FOUND, "NotFound"),
        "PATCH" if is_status && body["metadata"]["uid"] != server.get(path)["metadata"]["uid"] => {
            return failure(StatusCode::CONFLICT, "Conflict");
        }
        "PATCH" => server.put(path, body),
        "DELETE" => server.delete(path),
        _ => server.get(path),
    };
    object.to_string().into_response()
}

fn failure(code: StatusCode, reason: &str) -> Response {
    let status = json!({
        "apiVersion": "v1", "kind": "Status", "status": "Failure",
        "code": code.as_u16(), "reason": reason, "message": reason,
    });
    (code, status.to_string()).into_response()
}

fn merge(target: &mut Value, patch: Value) {
    let Value::Object(fields) = patch else {
        *target = patch;
        return;
    };
    if !target.is_object() {
        *target = json!({});
    }
    for (key, value) in fields {
        match value {
            Value::Null => _ = target.as_object_mut().unwrap().remove(&key),
            value => merge(&mut target[key], value),
        }
    }
}
