/** Text from a server must not move the cursor or pass for a line of ours. */
export function printable(text: string): string {
  return text.replace(/[^ -~\u00a0-\uffff]+/g, ' ');
}

/** "a, b, c, d, e and 3 more" */
export function listSome(items: readonly string[], most = 5): string {
  return `${items.slice(0, most).join(', ')}${items.length > most ? ` and ${items.length - most} more` : ''}`;
}
