//! Which of the hundred ports each process gets.
//!
//! | Offset | Use |
//! |---|---|
//! | 0 | gRPC to any node |
//! | 1 | kept for the Redis protocol |
//! | 2 | metrics of `atoll up` itself |
//! | 3 on | three for each process: gRPC, metrics, and one kept for the Redis protocol |

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use super::UpError;
use crate::resolve::Cluster;

const PORTS: u16 = 100;
const PORTS_EACH: u16 = 3;
const MAX_PROCESSES: usize = (PORTS / PORTS_EACH - 1) as usize;

#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) grpc: SocketAddr,
    pub(super) metrics: SocketAddr,
}

pub(super) struct Ports {
    pub(super) front_door: SocketAddr,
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
        let at = |offset| SocketAddr::from((Ipv4Addr::LOCALHOST, first + offset));
        let children = processes.iter().zip(1..).map(|(process, index)| {
            (
                process.name.clone(),
                Addresses { grpc: at(index * PORTS_EACH), metrics: at(index * PORTS_EACH + 1) },
            )
        });
        Ok(Self { front_door: at(0), own_metrics: at(2), children: children.collect() })
    }

    pub(super) fn of(&self, name: &str) -> Addresses {
        self.children[name]
    }

    pub(super) fn of_children(&self) -> Vec<SocketAddr> {
        self.children.values().flat_map(|addresses| [addresses.grpc, addresses.metrics]).collect()
    }
}
