package api

// Kind says what a leaf is. The part before the dot is its format.
type Kind string

// The kinds that users submit.
const (
	KindAgentROAEnvelope Kind = "agentroa.envelope"
	KindAgentROAARA      Kind = "agentroa.ara"
	KindAgentROAAER      Kind = "agentroa.aer"
	KindDRPReceipt       Kind = "drp.receipt"
	KindDRPSubReceipt    Kind = "drp.subreceipt"
	KindDRPAction        Kind = "drp.action"
	KindDRPBatch         Kind = "drp.batch"
	KindDRPRevocation    Kind = "drp.revocation"
	KindActaReceipt      Kind = "acta.receipt"
	KindMAPDecision      Kind = "map.decision"
	KindSCITTStatement   Kind = "scitt.statement"
	KindRevocation       Kind = "receiptlog.revocation"
	KindDigest           Kind = "receiptlog.digest"
)

// The kinds that an admin key signs.
const (
	KindPolicy     Kind = "receiptlog.policy"
	KindKeys       Kind = "receiptlog.keys"
	KindRetirement Kind = "receiptlog.retirement"
)

// The kinds that only the log writes.
const (
	KindStamp            Kind = "receiptlog.stamp"
	KindCountersignature Kind = "receiptlog.countersignature"
	KindSCITTDigest      Kind = "scitt.digest"
)

// SubmittedKinds lists the kinds that a registration can limit a key to.
func SubmittedKinds() []Kind {
	return []Kind{
		KindAgentROAEnvelope, KindAgentROAARA, KindAgentROAAER,
		KindDRPReceipt, KindDRPSubReceipt, KindDRPAction, KindDRPBatch, KindDRPRevocation,
		KindActaReceipt, KindMAPDecision, KindSCITTStatement, KindRevocation, KindDigest,
	}
}
