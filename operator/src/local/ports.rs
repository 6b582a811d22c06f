//! Which of the hundred ports each process gets.
//!
//! | Offset | Use |
//! |---|---|
//! | 0 | gRPC to any node |
//! | 1 | the Redis protocol to any node |
//! | 2 | metrics of `atoll up` itself |
//! | 3 on | three for each process: gRPC, metrics, and the Redis protocol |

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use super::UpError;
use crate::resolve::Cluster;

const PORTS: u16 = 100;
const PORTS_EACH: u16 = 3;
const MAX_PROCESSES: usize = (PORTS / PORTS_EACH - 1) as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Addresses {
    pub(super) grpc: SocketAddr,
    pub(super) metrics: SocketAddr,
    pub(super) resp: SocketAddr,
}

pub(super) struct Ports {
    first: u16,
    pub(super) front_door: SocketAddr,
    pub(super) redis_door: SocketAddr,
    pub(super) own_metrics: SocketAddr,
    children: BTreeMap<String, Addresses>,
}

impl Ports {
    pub(super) fn assign(first: u16, cluster: &Cluster) -> Result<Self, UpError> {
        let highest_first = u16::MAX - (PORTS - 1);
        if !(1..=highest_first).contains(&first) {
            return Err(UpError::PortRange(format!(
                "the cluster uses {PORTS} ports; choose a --port from 1 to {highest_first}"
            )));
        }
        let processes = cluster.processes();
        if processes.len() > MAX_PROCESSES {
            let count = processes.len();
            return Err(UpError::PortRange(format!(
                "that is {count} nodes and coordinators; `atoll up` runs up to {MAX_PROCESSES}"
            )));
        }
        let [front_door, redis_door, own_metrics] = [first, first + 1, first + 2].map(loopback);
        let mut ports =
            Self { first, front_door, redis_door, own_metrics, children: BTreeMap::new() };
        processes.iter().for_each(|process| _ = ports.claim(&process.name));
        Ok(ports)
    }

    /// The ports of a process, which are the lowest free ones if it has none yet.
    pub(super) fn claim(&mut self, name: &str) -> Addresses {
        let mut firsts = (1..).map(|index| self.first + index * PORTS_EACH);
        let is_free = |port: &u16| self.children.values().all(|taken| taken.grpc.port() != *port);
        let port = firsts.find(is_free).expect("the range has no end");
        let free = Addresses {
            grpc: loopback(port),
            metrics: loopback(port + 1),
            resp: loopback(port + 2),
        };
        *self.children.entry(name.into()).or_insert(free)
    }

    pub(super) fn release(&mut self, name: &str) {
        self.children.remove(name);
    }

    /// How many more processes there are ports for.
    pub(super) fn spare(&self) -> u32 {
        (MAX_PROCESSES - self.children.len()) as u32
    }

    pub(super) fn of_children(&self) -> Vec<SocketAddr> {
        self.children.values().flat_map(|own| [own.grpc, own.metrics, own.resp]).collect()
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
