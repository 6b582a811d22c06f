use std::collections::BTreeMap;

use std::time::Duration;

use atoll_core::blobs::{Blob, BlobId};
use atoll_core::limits::REQUEST_ID_LIFETIME;
use atoll_core::rows::{self, RowValue};
use atoll_core::stored::Record;
use atoll_core::{Rejection, RowList, RowRef};
use atoll_placement::Address;
use bytes::Bytes;

use super::decision::{READ_GRACE, UPLOAD_LIFETIME, after};
use super::{Action, Before, Outcome, Write, decide};

const MAY_GO: Outcome = Outcome::Deleted { existed: true };
const MUST_STAY: Outcome = Outcome::Deleted { existed: false };

/// A bucket with one key.
#[derive(Default)]
struct Bucket {
    rows: BTreeMap<Bytes, Bytes>,
    version: u64,
    now_ms: u64,
}

impl Bucket {
    fn try_write(
        &mut self,
        id: &'static str,
        if_version: Option<u64>,
        action: Action,
    ) -> Result<Outcome, Rejection> {
        let address = Address::of(b"key").unwrap();
        let write = Write { address: address.clone(), request_id: id.into(), if_version, action };
        let before = Before {
            receipt: self.row(rows::receipt_key(&address, id.as_bytes())),
            record: self.row(rows::object_key(&address)),
            loose: write.blob().and_then(|blob| self.row(rows::loose_blob_key(&address, blob.id))),
            ..Before::default()
        };
        self.version += 1;
        let mut rows = RowList::default();
        let outcome = decide(&write, before, self.version, self.now_ms, &mut rows);
        for RowRef { key, value } in rows.iter() {
            match value {
                Some(value) => self.rows.insert(key.to_vec().into(), value.to_vec().into()),
                None => self.rows.remove(key),
            };
        }
        outcome
    }

    fn write(&mut self, id: &'static str, action: Action) -> Outcome {
        self.try_write(id, None, action).unwrap()
    }

    fn row<T: RowValue>(&self, key: Bytes) -> Option<T> {
        self.rows.get(&key).map(|value| T::from_row_value(value.clone()).unwrap())
    }

    fn wait(&mut self, duration: Duration) {
        self.now_ms = after(self.now_ms, duration);
    }

    fn upload(&mut self, id: &'static str, ttl_ms: Option<u64>) -> Blob {
        let blob = Blob::new(BlobId(rand::random()), 1 << 20);
        assert_eq!(self.write(id, Action::BeginUpload(blob)), Outcome::Noted);
        assert!(matches!(self.write(id, put(Some(blob), ttl_ms)), Outcome::Written { .. }));
        blob
    }
}

fn put(blob: Option<Blob>, ttl_ms: Option<u64>) -> Action {
    Action::Put { content: Record { blob: blob.map(Into::into), ..Record::default() }, ttl_ms }
}

#[test]
fn a_retried_write_gets_its_first_reply_and_changes_nothing() {
    let mut bucket = Bucket::default();
    assert_eq!(bucket.write("a", put(None, None)), Outcome::Written { version: 1 });
    assert_eq!(bucket.write("b", Action::Delete), Outcome::Deleted { existed: true });
    let rows = bucket.rows.clone();
    assert_eq!(bucket.write("a", put(None, None)), Outcome::Written { version: 1 });
    assert_eq!(bucket.write("b", Action::Delete), Outcome::Deleted { existed: true });
    assert_eq!(bucket.rows, rows);
}

#[test]
fn a_refused_write_stays_refused_when_its_condition_comes_to_hold() {
    let mut bucket = Bucket::default();
    bucket.write("a", put(None, None));
    let create = |bucket: &mut Bucket| bucket.try_write("b", Some(0), put(None, None)).unwrap();
    assert_eq!(create(&mut bucket), Outcome::Conflict { version: 1 });
    bucket.write("c", Action::Delete);
    assert_eq!(create(&mut bucket), Outcome::Conflict { version: 1 });
}

#[test]
fn an_expired_object_counts_as_absent() {
    let mut bucket = Bucket::default();
    bucket.write("a", put(None, Some(1000)));
    bucket.wait(Duration::from_secs(1));
    assert_eq!(
        bucket.try_write("b", Some(1), Action::Delete).unwrap(),
        Outcome::Conflict { version: 0 }
    );
    assert_eq!(
        bucket.try_write("c", Some(0), put(None, None)).unwrap(),
        Outcome::Written { version: 3 }
    );
}

#[test]
fn a_blob_goes_only_after_its_object_and_its_readers_have() {
    let mut bucket = Bucket::default();
    let first = bucket.upload("a", None);
    bucket.write("a", Action::AbandonUpload(first));
    bucket.wait(UPLOAD_LIFETIME + REQUEST_ID_LIFETIME);
    // A stray copy of the first step, after its receipt is gone.
    bucket.write("a", Action::BeginUpload(first));
    bucket.wait(UPLOAD_LIFETIME);
    assert_eq!(bucket.write("", Action::CondemnBlob(first)), MUST_STAY);

    let second = bucket.upload("b", Some(1000));
    assert_eq!(bucket.write("", Action::CondemnBlob(first)), MUST_STAY);
    bucket.wait(READ_GRACE);
    assert_eq!(bucket.write("", Action::CondemnBlob(first)), MAY_GO);
    assert_eq!(bucket.write("", Action::CondemnBlob(second)), MUST_STAY);
    bucket.wait(Duration::from_secs(1));
    assert_eq!(bucket.write("", Action::CondemnBlob(second)), MAY_GO);
}

#[test]
fn an_upload_cannot_commit_once_its_blob_is_condemned() {
    let (mut bucket, blob) = (Bucket::default(), Blob::new(BlobId(rand::random()), 1 << 20));
    bucket.write("a", Action::BeginUpload(blob));
    bucket.wait(UPLOAD_LIFETIME);
    assert_eq!(bucket.write("", Action::CondemnBlob(blob)), MAY_GO);
    assert!(matches!(
        bucket.try_write("a", None, put(Some(blob), None)),
        Err(Rejection::UploadLapsed)
    ));
}

#[test]
fn a_slow_retry_of_an_upload_that_committed_meanwhile_changes_nothing() {
    let (mut bucket, retry) = (Bucket::default(), Blob::new(BlobId(rand::random()), 1 << 20));
    bucket.write("a", Action::BeginUpload(retry));
    bucket.upload("a", None);
    bucket.wait(UPLOAD_LIFETIME);
    assert_eq!(bucket.write("a", put(Some(retry), None)), Outcome::Written { version: 3 });
}
