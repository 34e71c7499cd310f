// The policy switch. The token is sent with the change and stored nowhere.

const plain = { preset: "none", matching: "random", virtual_losses: false, copy_source: "origin" };
const CHOICES = {
  "Recommended": { preset: "recommended" },
  "LRL with virtual losses": { ...plain, eviction: "lrl", virtual_losses: true },
  "LRL": { ...plain, eviction: "lrl" },
  "LFL": { ...plain, eviction: "lfl" },
  "Random": { ...plain, eviction: "random" },
  "LRU on each server": { ...plain, eviction: "lru" },
  "Static": { ...plain, eviction: "none" },
};

export function describe(policy) {
  if (policy.preset) return policy.preset;
  const hasVirtual = policy.virtual_losses && ["random", "lrl", "lfl", "custom"].includes(policy.eviction);
  const rule = policy.eviction === "none" ? "static" : policy.eviction;
  return `${rule}${hasVirtual ? " with virtual losses" : ""}, ${policy.matching} matching`;
}

export function setUpSwitch(form) {
  const { choice, token, outcome } = form.elements;
  choice.append(...Object.keys(CHOICES).map((name) => new Option(name)));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    outcome.value = await change(CHOICES[choice.value], token.value.trim());
  });
}

async function change(policy, token) {
  if (/[^ -~]/.test(token)) return "That is not the cluster's token.";
  try {
    const response = await fetch("api/v1/policy", {
      method: "PUT",
      headers: { "Authorization": `Bearer ${token}`, "Content-Type": "application/json" },
      body: JSON.stringify(policy),
      signal: AbortSignal.timeout(5000),
    });
    if (response.status === 401) return "That is not the cluster's token.";
    const answer = await response.json();
    return response.ok ? `Switched to ${describe(answer)}.` : `Not changed: ${answer.detail}`;
  } catch {
    return "The coordinator did not answer.";
  }
}
