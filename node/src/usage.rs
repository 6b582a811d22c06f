//! Samples what clients use through this node, for the leading coordinator to collect.
//!
//! Data is sampled by a hash of its name, with a chance in proportion to its size. All nodes so
//! pick the same items, and the coordinator counts each once however many nodes served it. Unlike
//! a count of cached pages, this also measures a working set that is larger than the pool.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atoll_api::internal::UsageResponse;
use atoll_api::internal::usage_response::Sample;
use atoll_api::limits::MAX_INLINE_BYTES;
use atoll_core::blobs::CHUNK_BYTES;
use atoll_core::is_sampled;
use atoll_placement::{Address, Place};
use nix::time::ClockId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// What a page costs beside its objects, at its holder and in the page table.
const PAGE_COST_BYTES: u64 = 1000;
/// What a flat key costs, which is packed, and in the page table only away from its owner.
const FLAT_COST_BYTES: u64 = 400;
/// Keeps a report within one message, whatever its keys. A whole cache is about 1,000 samples.
const MAX_SAMPLES: usize = 3000;
/// How many requests of each report stand for all of them.
const REQUESTS: u64 = 64;

pub(crate) struct Usage {
    /// An item of this size is always sampled. It is 0, for none at all, until a coordinator asks.
    sample_bytes: AtomicU64,
    requests: AtomicU64,
    report: Mutex<Report>,
}

struct Report {
    data: HashMap<u64, (Address, u64)>,
    requests: Vec<Address>,
    began: Instant,
    cpu_seconds: f64,
}

impl Default for Usage {
    fn default() -> Self {
        Self {
            sample_bytes: AtomicU64::new(0),
            requests: AtomicU64::new(0),
            report: Mutex::default(),
        }
    }
}

impl Default for Report {
    fn default() -> Self {
        let cpu_seconds = cpu_seconds();
        Self { data: HashMap::new(), requests: Vec::new(), began: Instant::now(), cpu_seconds }
    }
}

impl Usage {
    /// Notes a request for an object whose record has `record_bytes`.
    pub(crate) fn note_object(&self, address: &Address, record_bytes: usize) {
        self.note_request(address.into(), record_bytes);
    }

    /// Like [`Self::note_object`], for a key that is only borrowed.
    pub(crate) fn note_request(&self, place: Place, record_bytes: usize) {
        self.note_data(place, record_bytes);
        let count = self.requests.fetch_add(1, Relaxed);
        let slot = if count < REQUESTS { count } else { mix(place.hash ^ count) % (count + 1) };
        if slot < REQUESTS {
            let requests = &mut self.report.lock().requests;
            match requests.get_mut(slot as usize) {
                Some(earlier) => *earlier = place.address(),
                None => requests.push(place.address()),
            }
        }
    }

    /// Notes the use of an object, but no request: it may have come along with another.
    pub(crate) fn note_data(&self, place: Place, record_bytes: usize) {
        // A directory has at least one page, and one more for each 8 KiB.
        let cost_bytes = if place.is_flat { FLAT_COST_BYTES } else { PAGE_COST_BYTES };
        self.note(place, mix(place.hash), cost_bytes);
        self.note(place, place.fingerprint(1), (place.key.len() + record_bytes) as u64 * 9 / 8);
    }

    /// Notes the use of one chunk of a large value.
    pub(crate) fn note_chunk(&self, address: &Address, index: u32, bytes: usize) {
        self.note(
            address.into(),
            address.fingerprint(2 + u64::from(index)),
            bytes as u64 + PAGE_COST_BYTES,
        );
    }

    fn note(&self, place: Place, id: u64, bytes: u64) {
        let sample_bytes = self.sample_bytes.load(Relaxed);
        if sample_bytes > 0 && is_sampled(id, bytes, sample_bytes) {
            let data = &mut self.report.lock().data;
            if data.len() < MAX_SAMPLES {
                data.entry(id).or_insert_with(|| (place.address(), bytes)).1 = bytes;
            }
        }
    }

    /// All since the last call. From now on each sample stands for `sample_bytes`.
    pub(crate) fn collect(&self, sample_bytes: u64) -> UsageResponse {
        self.sample_bytes.store(sample_bytes, Relaxed);
        let next = Report::default();
        let cpu_seconds = next.cpu_seconds;
        let report = std::mem::replace(&mut *self.report.lock(), next);
        let sample = |(id, (address, bytes)): (_, (Address, _))| Sample {
            id,
            address: Some(address.into()),
            bytes,
        };
        UsageResponse {
            data: report.data.into_iter().map(sample).collect(),
            requests: report.requests.into_iter().map(Into::into).collect(),
            request_count: self.requests.swap(0, Relaxed),
            seconds: report.began.elapsed().as_secs_f64(),
            cpu_seconds: cpu_seconds - report.cpu_seconds,
            ..UsageResponse::default()
        }
    }

    /// Notes a write of a value of `size` bytes, with its chunks if it is large.
    pub(crate) fn note_write(&self, address: &Address, size: usize) {
        let inline_bytes = if size as u64 <= MAX_INLINE_BYTES { size } else { 0 };
        self.note_object(address, inline_bytes);
        for (index, start) in (0..).zip((inline_bytes..size).step_by(CHUNK_BYTES)) {
            self.note_chunk(address, index, CHUNK_BYTES.min(size - start));
        }
    }
}

/// Spreads numbers that lie close together, as those of one bucket do, over all 64 bits.
fn mix(number: u64) -> u64 {
    Place::default().fingerprint(number)
}

/// The CPU time of this process.
fn cpu_seconds() -> f64 {
    let time = ClockId::CLOCK_PROCESS_CPUTIME_ID.now();
    time.map_or(0.0, |time| Duration::from(time).as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_measures_distinct_data_however_often_it_is_used() {
        const SAMPLE_BYTES: u64 = 16 << 10;
        let usage = Usage::default();
        usage.collect(SAMPLE_BYTES);
        for number in (0..3).flat_map(|_| 0..4000) {
            usage.note_object(&Address::of(format!("d/{number:04}").as_bytes()).unwrap(), 4090);
        }
        let report = usage.collect(SAMPLE_BYTES);
        let ratio =
            (report.data.len() as u64 * SAMPLE_BYTES) as f64 / (4000.0 * 4096.0 * 9.0 / 8.0);
        assert!((0.9..1.1).contains(&ratio), "{ratio}");
        assert_eq!((report.request_count, report.requests.len()), (12_000, 64));
        assert!(usage.collect(SAMPLE_BYTES).data.is_empty());
    }

    #[test]
    fn a_neighbour_is_no_request() {
        let usage = Usage::default();
        usage.collect(1);
        usage.note_data(Place::of(b"d/key").unwrap(), 15);
        let report = usage.collect(1);
        assert_eq!((report.data.len(), report.request_count), (2, 0));
    }
}
