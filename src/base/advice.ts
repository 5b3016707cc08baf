// What to do about a failure. It is data, since each front end needs other words: a program has no flags to give.

/** The `acme` command, `CertificateManager` or `AcmeClient`. */
export type Audience = 'command' | 'manager' | 'client';

/** A string suits everyone. A sentence that names a flag or an `acme` command is for `command` alone. */
export type Advice = string | Partial<Record<Audience, string>> | readonly Advice[] | undefined;

export function wordAdvice(advice: Advice, audience: Audience): string | undefined {
  if (typeof advice !== 'object') return advice;
  if (!isList(advice)) return advice[audience];
  return advice.flatMap((part) => wordAdvice(part, audience) ?? []).join(' ') || undefined;
}

/** What happened and what to do, as one line. */
export function withAdvice(message: string, advice: Advice, audience: Audience): string {
  const hint = wordAdvice(advice, audience);
  return hint ? `${message.replace(/\.$/, '')}. ${hint}` : message;
}

function isList(advice: Advice): advice is readonly Advice[] {
  return Array.isArray(advice);
}
