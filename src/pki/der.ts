import type { asn1 as Forge } from 'node-forge';
import asn1 from 'node-forge/lib/asn1.js';

/** One ASN.1 value. Forge holds bytes in "binary" strings; this file keeps those from spreading. */
export type Der = Forge.Asn1;

const { Class, Type } = asn1;

const primitive = (type: number, content: Buffer): Der =>
  asn1.create(Class.UNIVERSAL, type, false, content.toString('latin1'));

export const sequence = (...items: Der[]): Der => asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, items);
export const set = (...items: Der[]): Der => asn1.create(Class.UNIVERSAL, Type.SET, true, items);
export const oid = (id: string): Der => asn1.create(Class.UNIVERSAL, Type.OID, false, asn1.oidToDer(id).getBytes());
export const nothing = (): Der => primitive(Type.NULL, Buffer.alloc(0));
export const yes = (): Der => primitive(Type.BOOLEAN, Buffer.of(0xff));
export const octets = (content: Buffer): Der => primitive(Type.OCTETSTRING, content);
export const utf8 = (text: string): Der => primitive(Type.UTF8, Buffer.from(text));
export const printable = (text: string): Der => primitive(Type.PRINTABLESTRING, Buffer.from(text));

export function bits(content: Buffer, unused = 0): Der {
  return primitive(Type.BITSTRING, Buffer.concat([Buffer.of(unused), content]));
}

/** Bytes are taken as they are, so they must already be a minimal two's-complement number. */
export function integer(value: number | Buffer): Der {
  if (typeof value !== 'number') return primitive(Type.INTEGER, value);
  return asn1.create(Class.UNIVERSAL, Type.INTEGER, false, asn1.integerToDer(value).getBytes());
}

/** Forge widens each character to two bytes itself. */
export function bmp(text: string): Der {
  return asn1.create(Class.UNIVERSAL, Type.BMPSTRING, false, text);
}

/** UTCTime through 2049, GeneralizedTime after (RFC 5280 §4.1.2.5). */
export function time(moment: number): Der {
  const digits = `${new Date(moment).toISOString().replace(/\D/g, '').slice(0, 14)}Z`;
  return digits < '2050'
    ? primitive(Type.UTCTIME, Buffer.from(digits.slice(2)))
    : primitive(Type.GENERALIZEDTIME, Buffer.from(digits));
}

/** `[tag]` around other values, or in place of a primitive's own tag. */
export function tagged(tag: number, content: Der[] | Buffer): Der {
  return Array.isArray(content)
    ? asn1.create(Class.CONTEXT_SPECIFIC, tag, true, content)
    : asn1.create(Class.CONTEXT_SPECIFIC, tag, false, content.toString('latin1'));
}

export function encode(value: Der): Buffer {
  return Buffer.from(asn1.toDer(value).getBytes(), 'latin1');
}

export function decode(der: Buffer): Der {
  return asn1.fromDer(der.toString('latin1'), { decodeBitStrings: false });
}

export function children(value: Der | undefined): Der[] {
  return Array.isArray(value?.value) ? value.value : [];
}

export function child(value: Der, index: number): Der {
  const found = children(value).at(index);
  if (!found) throw new Error('a field is missing');
  return found;
}

export function bytesOf(value: Der): Buffer {
  if (typeof value.value !== 'string') throw new Error('a field has the wrong type');
  return Buffer.from(value.value, 'latin1');
}

export function oidOf(value: Der): string {
  return asn1.derToOid(bytesOf(value).toString('latin1'));
}

/** The context-specific tag, if the value has one. */
export function tagOf(value: Der): number | undefined {
  return value.tagClass === Class.CONTEXT_SPECIFIC ? value.type : undefined;
}

export function findTagged(parent: Der | undefined, tag: number): Der | undefined {
  return children(parent).find((value) => tagOf(value) === tag);
}
