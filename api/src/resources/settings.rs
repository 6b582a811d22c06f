//! The parameters of the migration planner.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::schema::range_rules;
use crate::internal::Policy;
use crate::quantity::Period;

/// When buckets move, and where to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct MigrationSettings {
    /// Data counts as load for this long after it was read or written, from `2s` to `1h`. It should
    /// span one pass over the working set.
    #[schemars(with = "String", length(max = 24), extend("x-kubernetes-validations" = period_rules()))]
    pub active_window: Period,
    /// The percentage of a node's cache, and of its CPU, up to which it takes on load. From 10 to 85.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(10, 85)))]
    pub safe_level: u32,
    /// The percentage of its CPU beyond which a node sheds load. Above `safeLevel`, and up to 100,
    /// at which it never does.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(11, 100)))]
    pub cpu_danger_level: u32,
    /// How long it takes to start a pod and move buckets to it, from `2s` to `1h`. The memory danger
    /// level lies below a node's capacity by what its load grows in this time, with `padding`.
    #[schemars(with = "String", length(max = 24), extend("x-kubernetes-validations" = period_rules()))]
    pub time_to_migrate: Period,
    /// The percentage of that growth to allow for, from 100 to 1,000.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(100, 1000)))]
    pub padding: u32,
    /// How many idle nodes or new pods are brought in at a time, from 1 to 100.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(1, 100)))]
    pub idlers_per_step: u32,
    /// Buckets are split until the loads after a move differ by less than this percentage of
    /// capacity, from 1 to 100. It starts no move.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(1, 100)))]
    pub tolerance: u32,
    /// How many parts a bucket is split into, from 2 to 16.
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(2, 16)))]
    pub split_into: u32,
    /// Whether a range moves to the node that it is used through.
    pub follow_use: bool,
}

impl Default for MigrationSettings {
    fn default() -> Self {
        let policy = Policy::standard();
        let percent = |share: f64| (share * 100.0).round() as u32;
        Self {
            active_window: Period(policy.active_window()),
            safe_level: percent(policy.safe_share),
            cpu_danger_level: percent(policy.cpu_danger_share),
            time_to_migrate: Period(Duration::from_secs_f64(policy.seconds_to_migrate)),
            padding: percent(policy.padding),
            idlers_per_step: policy.idlers_per_step,
            tolerance: percent(policy.tolerance),
            split_into: policy.split_into,
            follow_use: policy.follow_use,
        }
    }
}

impl MigrationSettings {
    /// The policy that they stand for, with no groups. The error names a field that is out of range.
    pub fn policy(&self) -> Result<Policy, String> {
        let within = |field, value: u32, least, most| match (least..=most).contains(&value) {
            true => Ok(value),
            false => Err(format!("{field} is {value}; choose from {least} to {most}")),
        };
        let share = |percent| f64::from(percent) / 100.0;
        Ok(Policy {
            active_window_seconds: self.active_window.0.as_secs_f64(),
            safe_share: share(within("safeLevel", self.safe_level, 10, 85)?),
            cpu_danger_share: share(within(
                "cpuDangerLevel",
                self.cpu_danger_level,
                self.safe_level + 1,
                100,
            )?),
            seconds_to_migrate: self.time_to_migrate.0.as_secs_f64(),
            padding: share(within("padding", self.padding, 100, 1000)?),
            idlers_per_step: within("idlersPerStep", self.idlers_per_step, 1, 100)?,
            tolerance: share(within("tolerance", self.tolerance, 1, 100)?),
            split_into: within("splitInto", self.split_into, 2, 16)?,
            follow_use: self.follow_use,
            groups: Vec::new(),
        })
    }
}

fn period_rules() -> Value {
    json!([{
        "rule": "self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') \
                 && duration(self) >= duration('2s') && duration(self) <= duration('1h')",
        "message": "write a number and a unit, from 2s to 1h, such as 30s",
    }])
}
