export function toPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

/** The contents of every block whose label ends as given. Text around the blocks is ignored (RFC 7468 §2). */
export function fromPem(label: string, text: string): Buffer[] {
  return [...text.matchAll(/-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----/g)]
    .filter(([, found]) => found?.endsWith(label))
    .map(([, , body]) => Buffer.from(body ?? '', 'base64'));
}

/** Whether a text has certificates, and none of them is cut off. */
export function isWholeChain(text: string): boolean {
  const begun = text.split('-----BEGIN CERTIFICATE-----').length - 1;
  return begun > 0 && begun === fromPem('CERTIFICATE', text).length;
}

/** Each certificate of a chain as a PEM text of its own. */
export function splitChain(text: string): string[] {
  return fromPem('CERTIFICATE', text).map((der) => toPem('CERTIFICATE', der));
}
