//! Asks whether the named subscriptions are tiers, where each higher one includes those below it.

use std::collections::BTreeSet;

use smol_str::SmolStr;

use super::product_groups::ProductGroups;
use crate::cli::terminal::ask;
use crate::settings::List;

impl ProductGroups {
    /// The entitlements that some subscription gives.
    pub fn plans(&self) -> Vec<&SmolStr> {
        let mut plans = Vec::new();
        for (name, group) in &self.entitlements {
            if group.iter().any(|it| it.list == Some(List::Subscriptions)) {
                plans.push(name);
            }
        }
        plans
    }

    pub fn ask_for_tiers(&mut self) -> std::io::Result<()> {
        let plans: Vec<_> = self.plans().into_iter().cloned().collect();
        if plans.len() < 2 {
            return Ok(());
        }
        let question = format!(
            "If some of {} are tiers, name them from the lowest up. Each then includes those before it (Enter for none)",
            plans.join(", ")
        );
        while let Some(answer) = ask(&question)? {
            if let Some(tiers) = parse_tiers(&answer, &plans) {
                let pairs = tiers.array_windows();
                self.includes = pairs
                    .map(|[lower, upper]| (upper.clone(), lower.clone()))
                    .collect();
                return Ok(());
            }
        }
        self.remarks
            .push("If these plans are tiers, fill in the includes of each higher one.".into());
        Ok(())
    }
}

/// The tiers in `answer`, lowest first. `None` unless it names two or more of the `plans`, each once.
fn parse_tiers(answer: &str, plans: &[SmolStr]) -> Option<Vec<SmolStr>> {
    let words = answer.split([' ', ',']).filter(|word| !word.is_empty());
    let plan_called = |word: &str| {
        plans
            .iter()
            .find(|it| it.eq_ignore_ascii_case(word))
            .cloned()
    };
    let tiers: Vec<_> = words.map(plan_called).collect::<Option<_>>()?;
    let is_sound = tiers.len() > 1 && BTreeSet::from_iter(&tiers).len() == tiers.len();
    is_sound.then_some(tiers)
}
