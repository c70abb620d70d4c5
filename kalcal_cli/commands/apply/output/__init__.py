"""`apply --output`: the transformed data, shifted and averaged, as a new Measurement Set."""
