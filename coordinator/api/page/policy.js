// The policy switch. The token is sent with the change and stored nowhere.

const plain = { preset: "none", matching: "random", virtual_losses: false, copy_source: "origin", file: null };
const cache = { ...plain, matching: "least-loaded", copy_source: "through" };
const CHOICES = {
  "Recommended": { preset: "recommended" },
  "LRL with virtual losses": { ...plain, eviction: "lrl", virtual_losses: true },
  "LRL": { ...plain, eviction: "lrl" },
  "LFL": { ...plain, eviction: "lfl" },
  "Random": { ...plain, eviction: "random" },
  "LRU, pulling through": { ...cache, eviction: "lru" },
  "LFU, pulling through": { ...cache, eviction: "lfu" },
  "SIEVE, pulling through": { ...cache, eviction: "sieve" },
  "S3-FIFO, pulling through": { ...cache, eviction: "s3-fifo" },
  "Consistent hashing, pulling through": { ...cache, eviction: "lru", matching: "hashing" },
  "Static": { ...plain, eviction: "none" },
};

export function describe(policy) {
  if (policy.file) return `${policy.file.split("/").at(-1)}, over ${describe({ ...policy, file: null })}`;
  if (policy.preset) return policy.preset;
  const hasVirtual = policy.virtual_losses && ["random", "lrl", "lfl", "custom"].includes(policy.eviction);
  const rule = policy.eviction === "none" ? "static" : policy.eviction;
  const through = policy.copy_source === "through" && policy.eviction !== "none" ? ", pulling through" : "";
  return `${rule}${hasVirtual ? " with virtual losses" : ""}, ${policy.matching} matching${through}`;
}

export function setUpSwitch(form) {
  const { choice, token, outcome } = form.elements;
  choice.append(...Object.keys(CHOICES).map((name) => new Option(name)));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    outcome.value = "Switching. A policy that is new here has to be compiled first.";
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
      signal: AbortSignal.timeout(300_000),
    });
    if (response.status === 401) return "That is not the cluster's token.";
    const answer = await response.json();
    return response.ok ? `Switched to ${describe(answer)}.` : `Not changed: ${answer.detail}`;
  } catch {
    return "The coordinator did not answer.";
  }
}
