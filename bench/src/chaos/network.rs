//! A network namespace for each host, all on one bridge. This process reaches them through a link
//! of its own, which no fault touches.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, ensure};
use atoll_e2e::PortBlock;

pub(super) const GRPC_PORT: u16 = 7400;

pub(super) struct Network {
    hosts: usize,
    /// It stands for a subnet that no other run has.
    block: PortBlock,
}

impl Network {
    pub(super) fn create(hosts: usize) -> anyhow::Result<Self> {
        let network = Self { hosts, block: PortBlock::claim()? };
        // A run that was killed leaves them behind.
        network.remove();
        let (hub, own) = (network.namespace("hub"), network.namespace("out"));
        ip(&format!("netns add {hub}")).context("chaos needs root, and iproute2")?;
        ip(&format!("-n {hub} link add hub up type bridge"))?;
        ip(&format!("link add {own} up type veth peer name outside netns {hub}"))?;
        ip(&format!("-n {hub} link set outside master hub up"))?;
        ip(&format!("address add {}/24 dev {own}", network.outside()))?;
        for host in 0..hosts {
            let name = network.namespace(host);
            ip(&format!("netns add {name}"))?;
            ip(&format!("-n {name} link add eth0 up type veth peer name host{host} netns {hub}"))?;
            ip(&format!("-n {hub} link set host{host} master hub up"))?;
            ip(&format!("-n {name} address add {}/24 dev eth0", network.address(host)))?;
            ip(&format!("-n {name} link set lo up"))?;
        }
        network.heal().context("chaos needs iptables")?;
        Ok(network)
    }

    pub(super) fn namespace(&self, part: impl std::fmt::Display) -> String {
        format!("atoll{}-{part}", self.block.first)
    }

    /// This process's address.
    pub(super) fn outside(&self) -> Ipv4Addr {
        self.in_subnet(1)
    }

    pub(super) fn address(&self, host: usize) -> Ipv4Addr {
        self.in_subnet(10 + host as u8)
    }

    /// The range is the one that is set aside for benchmarks.
    fn in_subnet(&self, last: u8) -> Ipv4Addr {
        Ipv4Addr::new(198, 19, (self.block.first / 100 % 256) as u8, last)
    }

    /// Drops the calls that `from` makes to `to`. Those the other way go on.
    pub(super) fn cut(&self, from: usize, to: usize) -> anyhow::Result<()> {
        self.filter(
            to,
            &format!("-A INPUT -s {} -p tcp --dport {GRPC_PORT} -j DROP", self.address(from)),
        )
    }

    /// Drops all between a host and the others.
    pub(super) fn cut_off(&self, host: usize) -> anyhow::Result<()> {
        self.filter(host, &format!("-A INPUT -i eth0 ! -s {} -j DROP", self.outside()))?;
        self.filter(host, &format!("-A OUTPUT -o eth0 ! -d {} -j DROP", self.outside()))
    }

    pub(super) fn heal(&self) -> anyhow::Result<()> {
        (0..self.hosts).try_for_each(|host| self.filter(host, "-F"))
    }

    fn filter(&self, host: usize, rule: &str) -> anyhow::Result<()> {
        ip(&format!("netns exec {} iptables -w {rule}", self.namespace(host)))
    }

    fn remove(&self) {
        // Each fails if there is nothing to remove.
        let _ = ip(&format!("link delete {}", self.namespace("out")));
        for part in (0..self.hosts).map(|host| host.to_string()).chain(["hub".into()]) {
            let _ = ip(&format!("netns delete {}", self.namespace(part)));
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.remove();
    }
}

fn ip(arguments: &str) -> anyhow::Result<()> {
    let output = Command::new("ip").args(arguments.split(' ')).output().context("cannot run ip")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "ip {arguments}: {}", complaint.trim());
    Ok(())
}
