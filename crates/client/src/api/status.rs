//! What an agent is told of its own limits.

use agentkeys_limits::{Money, MoneyBudget, Period, Spent};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The header in which a call's answer has a [`BudgetState`] as JSON, for each that has `reached` a mark.
pub const BUDGET_HEADER: &str = "agentkeys-budget";

/// A budget in money, and what is left of it. Amounts are decimal strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BudgetState {
    /// Whether it is over all of the master's sessions.
    pub of_master: bool,
    /// Whether it is that of the child that asks, or of one that it descends from.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub of_child: bool,
    #[schema(value_type = String)]
    pub amount: Money,
    /// `hour`, `day`, `week`, `month` or `total`.
    #[schema(value_type = String)]
    pub period: Period,
    #[schema(value_type = String)]
    pub spent: Money,
    #[schema(value_type = String)]
    pub left: Money,
    /// In Unix milliseconds. A total never resets.
    pub resets_at: Option<u64>,
    /// 80 or 100, once that percentage is spent. It is 100 in a refusal.
    pub reached: Option<u8>,
}

impl BudgetState {
    pub fn new(of_master: bool, budget: MoneyBudget, spent: &Spent, now: u64) -> Self {
        let (MoneyBudget { amount, period }, spent) = (budget, spent.during(budget.period, now));
        let (left, reached) = (Money(amount.0.saturating_sub(spent.0)), budget.reached(spent));
        let (of_child, resets_at) = (false, period.end(now));
        Self { of_master, of_child, amount, period, spent, left, resets_at, reached }
    }
}

impl std::fmt::Display for BudgetState {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { amount, period, left, .. } = *self;
        let own = if self.of_child { "child" } else { "session" };
        let whose = if self.of_master { "master" } else { own };
        write!(out, "The {whose}'s budget of ${} has ${left} left", MoneyBudget { amount, period })
    }
}

/// A session's limits and what is left of them, as its worker counts now.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub session_id: String,
    /// In SS58.
    pub master: String,
    pub services: Vec<String>,
    pub use_only: bool,
    /// In Unix milliseconds.
    pub expires_at: u64,
    /// Reads and calls a minute.
    pub read_rate_limit: u32,
    /// How many would be admitted right now.
    pub reads_left: u32,
    /// The most of a provider's tokens in a UTC day.
    pub daily_cost: Option<u32>,
    /// What the calls that have ended today leave of that.
    pub cost_left: Option<u32>,
    pub budget: Option<BudgetState>,
    pub master_budget: Option<BudgetState>,
    pub rules: Vec<String>,
    /// The id of the child that asks, if one does. All else is then what it and its parents leave.
    #[serde(default)]
    pub child: Option<String>,
    /// Its calls that wait for the master's approval.
    #[serde(default)]
    pub waiting: Vec<super::approvals::Held>,
}
